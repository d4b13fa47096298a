"""Exposure-response estimators."""
