"""The estimators of `predict` and `compare`."""
