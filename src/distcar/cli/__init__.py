"""Flags in, progress and findings out."""
