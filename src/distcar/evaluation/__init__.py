"""Folds, tuning, scores, the stack and simulation designs."""
