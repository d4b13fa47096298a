"""A spec becomes a result: load, fit, write."""
