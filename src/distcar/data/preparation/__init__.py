"""A study becomes what a model needs: expected counts, exposures from a grid, and encoded features."""
