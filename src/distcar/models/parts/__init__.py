"""What the estimators of several jobs are built from, and their numerical parts."""
