"""Prediction where rows are areas by periods."""
