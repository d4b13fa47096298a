"""Clusters of high and low values, by Anselin's local Moran statistics."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from distcar.arrays import Floats, Ints

# An area's own value comes first, then its neighbours' mean.
CLUSTERS = ("not significant", "high-high", "low-high", "low-low", "high-low")
NOT_TESTED = "not tested"
TIE = 1e-9


class Lisa(NamedTuple):
    """Each area's label, one of CLUSTERS or NOT_TESTED, and its pseudo p-value, which is not adjusted for the rest."""

    cluster: NDArray[np.object_]
    p_value: Floats


def lisa(
    values: Floats, adjacency: sparse.csr_array, *, permutations: int = 999, seed: int = 0, alpha: float = 0.05
) -> Lisa:
    """Compare each area's neighbours with as many drawn at random from the other areas; p-values are two-sided.

    An area is not tested if it has no value, or no neighbour with one.
    """
    values = np.asarray(values, dtype=float)
    known = np.isfinite(values)
    tested = known & (adjacency @ known.astype(float) > 0)
    cluster, p_value = np.full(len(values), NOT_TESTED, dtype=object), np.full(len(values), np.nan)
    if tested.sum() < 3 or np.ptp(values[tested]) == 0:
        return Lisa(cluster, p_value)
    scores = (values[tested] - values[tested].mean()) / values[tested].std()
    links = sparse.csr_array(adjacency[tested][:, tested] != 0, dtype=float)
    sums, degrees = links @ scores, np.diff(links.indptr)

    random = np.random.default_rng(seed)
    draws = np.array([random.choice(len(scores) - 1, degrees.max(), replace=False) for _ in range(permutations)])
    tails = np.minimum(_count_above(scores, sums, degrees, draws), _count_above(-scores, -sums, degrees, draws))
    p_value[tested] = np.minimum(1.0, 2 * (1 + tails) / (1 + permutations))
    quadrant = np.where(sums > 0, np.where(scores > 0, 1, 2), np.where(scores > 0, 4, 3))
    cluster[tested] = np.array(CLUSTERS, dtype=object)[np.where(p_value[tested] <= alpha, quadrant, 0)]
    return Lisa(cluster, p_value)


def _count_above(scores: Floats, sums: Floats, degrees: Ints, draws: Ints) -> Ints:
    """For each area, how many draws of its number of neighbours have a sum at least its own.

    All areas share the draws, which leave out the last area. It stands in wherever an area has drawn itself.
    """
    counts, least = np.zeros(len(scores), dtype=int), sums - TIE
    for degree in np.unique(degrees):
        drawn = draws[:, :degree]
        totals = scores[drawn].sum(axis=1)
        counts[degrees == degree] = len(draws) - np.searchsorted(np.sort(totals), least[degrees == degree])
        rounds, places = np.nonzero(degrees[drawn] == degree)
        areas = drawn[rounds, places]
        swapped = totals[rounds] - scores[areas] + scores[-1]
        np.add.at(counts, areas, (swapped >= least[areas]).astype(int) - (totals[rounds] >= least[areas]))
    return counts
