"""A result becomes figures and a page."""
