"""The estimator of `estimate`."""
