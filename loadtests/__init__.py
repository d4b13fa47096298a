"""Load and fault runs against a real server and a real Ray, all on loopback. See docs/service.md."""
