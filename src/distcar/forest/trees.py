"""Grown trees, in a form that is small on disk and safe to read back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import NDArray

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.forest.bins import Binned

LEAF = -1


@storable("forest.trees")
@dataclass(frozen=True, eq=False)
class Trees:
    """Trees end to end, each in preorder, so that no link is stored and none can point astray.

    A node sends a row left if its code for `feature` is at most `cut`. `leaves` holds the leaves' values in order.
    """

    n_features: int
    feature: NDArray[np.int16]
    cut: NDArray[np.uint16]
    leaves: Floats

    def __post_init__(self) -> None:
        # The kernels do not check bounds, and these arrays may come from a file.
        forms = [(array.dtype, array.ndim) for array in map(np.asarray, (self.feature, self.cut, self.leaves))]
        if forms != [(np.int16, 1), (np.uint16, 1), (np.float64, 1)] or not 0 < len(self.feature) == len(self.cut):
            raise ValueError("the trees' arrays have the wrong type or shape")
        if self.feature.min() < LEAF or self.feature.max() >= self.n_features:
            raise ValueError("a tree splits on a feature that does not exist")
        if len(self.leaves) != np.count_nonzero(self.feature == LEAF) or not np.isfinite(self.leaves).all():
            raise ValueError("the trees' leaves do not match their nodes")
        if count_trees(self.feature) < 0:
            raise ValueError("the last tree is cut short")

    def __len__(self) -> int:
        return count_trees(self.feature)

    @classmethod
    def join(cls, parts: Sequence["Trees"]) -> "Trees":
        return cls(
            parts[0].n_features,
            np.concatenate([part.feature for part in parts]),
            np.concatenate([part.cut for part in parts]),
            np.concatenate([part.leaves for part in parts]),
        )

    def total(self, rows: Binned) -> Floats:
        """The sum of the trees' predictions."""
        if rows.n_features != self.n_features:
            raise ValueError(f"The trees were grown on {self.n_features} features, not {rows.n_features}.")
        return _total(self.feature, self.cut, self.leaves, rows.codes)


@njit(nogil=True, cache=True)
def count_trees(feature: Ints) -> int:
    """How many trees the nodes make, or -1 if the last is unfinished."""
    trees, waiting = 0, 0
    for split in feature:
        if split != LEAF:
            waiting += 1
        elif waiting:
            waiting -= 1
        else:
            trees += 1
            waiting = 0
    size = 0
    for split in feature:
        size = max(size, 1) + (1 if split != LEAF else -1)
    return trees if size == 0 else -1


@njit(nogil=True, cache=True)
def _total(feature: Ints, cut: Ints, leaves: Floats, codes: Ints) -> Floats:
    n = codes.shape[1]
    total = np.zeros(n)
    rows = np.arange(n)
    spare = np.empty(n, np.int64)
    ends = [n]
    start, leaf = 0, 0
    for node in range(len(feature)):
        end = ends[-1]
        if feature[node] == LEAF:
            for i in range(start, end):
                total[rows[i]] += leaves[leaf]
            leaf += 1
            start = ends.pop()
            if not ends:
                ends.append(n)
                start = 0
        else:
            left, right = start, 0
            for i in range(start, end):
                row = rows[i]
                goes_left = codes[feature[node], row] <= cut[node]
                rows[left], spare[right] = row, row
                left += goes_left
                right += 1 - goes_left
            for i in range(right):
                rows[left + i] = spare[i]
            ends.append(left)
    return total
