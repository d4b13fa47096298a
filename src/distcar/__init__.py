"""Small-area prediction and exposure-response estimation with random forests and CAR models."""

__version__ = "0.1.0"
