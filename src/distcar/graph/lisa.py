"""Clusters of high and low values, by local Moran statistics."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from distcar.arrays import Floats

# In the order of esda's quadrant numbers, which start at 1.
CLUSTERS = ("not significant", "high-high", "low-high", "low-low", "high-low")
NOT_TESTED = "not tested"


class Lisa(NamedTuple):
    """Each area's label, one of CLUSTERS or NOT_TESTED, and its pseudo p-value, which is not adjusted for the rest."""

    cluster: NDArray[np.object_]
    p_value: Floats


def lisa(
    values: Floats, adjacency: sparse.csr_array, *, permutations: int = 999, seed: int = 0, alpha: float = 0.05
) -> Lisa:
    """Local Moran's I with row-standardised weights, by esda's conditional permutations; p-values are two-sided.

    An area is not tested if it has no value, or no neighbour with one.
    """
    from esda import Moran_Local
    from libpysal.graph import Graph

    values = np.asarray(values, dtype=float)
    known = np.isfinite(values)
    tested = known & (adjacency @ known.astype(float) > 0)
    cluster, p_value = np.full(len(values), NOT_TESTED, dtype=object), np.full(len(values), np.nan)
    if tested.sum() < 3 or np.ptp(values[tested]) == 0:
        return Lisa(cluster, p_value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        local = Moran_Local(
            values[tested],
            Graph.from_sparse(adjacency[tested][:, tested]),
            permutations=permutations,
            keep_simulations=False,
            seed=int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1),
            alternative="directed",
        )
    p_value[tested] = np.minimum(1.0, 2 * local.p_sim)
    cluster[tested] = np.array(CLUSTERS, dtype=object)[np.where(p_value[tested] <= alpha, local.q, 0)]
    return Lisa(cluster, p_value)
