"""The simulation study of the exposure-response methods."""
