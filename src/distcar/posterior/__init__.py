"""The sparse Bayesian engine. Arrays in, arrays out."""
