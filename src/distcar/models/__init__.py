"""One estimator a file, in scikit-learn's manner."""
