"""Moran's I and its permutation test."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distcar.arrays import Floats

SHUFFLES_AT_ONCE = 32


class Moran(NamedTuple):
    """The p-value is one-sided, against positive autocorrelation. Both are NaN if nothing varies or is linked."""

    statistic: float
    p_value: float


def morans_i(values: Floats, adjacency: sparse.csr_array, *, permutations: int = 999, seed: int = 0) -> Moran:
    """Moran's I with the binary weights of a symmetric `adjacency`. Areas without a value are left out."""
    values = np.asarray(values, dtype=float)
    known = np.isfinite(values)
    if not known.all():
        values, adjacency = values[known], adjacency[known][:, known]
    links = sparse.csr_array(sparse.triu(adjacency, k=1) != 0, dtype=float)
    if links.nnz == 0 or np.ptp(values) == 0:
        return Moran(np.nan, np.nan)
    scores = (values - values.mean()) / values.std()
    statistic = float((scores * (links @ scores)).sum() / links.nnz)
    if permutations == 0:
        return Moran(statistic, np.nan)
    shuffled = _shuffled_statistics(scores, links, permutations, np.random.default_rng(seed))
    # Rounding must not decide whether a shuffle that ties with the data counts.
    return Moran(statistic, float(1 + np.sum(shuffled >= statistic - 1e-12)) / (1 + permutations))


def _shuffled_statistics(scores: Floats, links: sparse.csr_array, count: int, random: np.random.Generator) -> Floats:
    """Drawing a permutation costs more than using it, so shuffle a block of columns once, then its rows each round.

    Every permutation is uniform and any two are independent, so the p-value keeps its usual mean and variance.
    """
    block = np.column_stack([random.permutation(scores) for _ in range(min(count, SHUFFLES_AT_ONCE))])
    sums = []
    for _ in range(0, count, SHUFFLES_AT_ONCE):
        shuffled = block.take(random.permutation(len(block)), axis=0)
        sums.append(np.einsum("ij,ij->j", shuffled, links @ shuffled))
    return np.concatenate(sums)[:count] / links.nnz
