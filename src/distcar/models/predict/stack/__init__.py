"""The models that `auto` blends, and the blending."""
