"""Weighted sums of a function of distance, which is what splines, eigenvector maps and kriging all evaluate."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from distcar.arrays import Floats

DISTANCES_AT_ONCE = 2_000_000


def radial_sums(places: Floats, knots: Floats, kernel: Callable[[Floats], Floats], weights: Floats) -> Floats:
    """`kernel(distances) @ weights`, without ever holding all the distances."""
    batches = np.array_split(places, len(places) * len(knots) // DISTANCES_AT_ONCE + 1)
    return np.concatenate([kernel(cdist(batch, knots)) @ weights for batch in batches])
