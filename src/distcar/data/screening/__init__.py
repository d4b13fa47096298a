"""Input that is legal, but may mislead. Jobs and estimators screen a study in the same way before they fit."""
