"""Features as small integers, made once and reused by every forest of a job."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcar.archive import storable
from distcar.arrays import Bools, Floats, Ints

BINS = 256
FINE_BINS = 65_536


@dataclass(frozen=True, eq=False)
class Binned:
    """Rows as the trees see them. `codes` is features by rows; `fine` marks the features that exceed one byte."""

    codes: NDArray[np.uint16]
    fine: Bools

    @property
    def n_features(self) -> int:
        return self.codes.shape[0]

    @property
    def n_rows(self) -> int:
        return self.codes.shape[1]

    def take(self, rows: Ints | Bools) -> "Binned":
        return Binned(np.ascontiguousarray(self.codes[:, rows]), self.fine)


@storable("forest.bins")
@dataclass(frozen=True, eq=False)
class Bins:
    """For each feature, the ascending values that part its bins."""

    cuts: tuple[Floats, ...]

    @classmethod
    def fit(cls, X: Floats, fine: Iterable[int] = ()) -> "Bins":
        """Cut at quantiles. The columns numbered in `fine`, such as coordinates, keep their detail."""
        fine = {index % X.shape[1] for index in fine}
        return cls(tuple(_cuts(column, FINE_BINS if j in fine else BINS) for j, column in enumerate(_columns(X))))

    def apply(self, X: Floats) -> Binned:
        columns = _columns(X)
        if len(columns) != len(self.cuts):
            raise ValueError(f"The bins were made for {len(self.cuts)} features, not {len(columns)}.")
        codes = np.empty(columns.shape, np.uint16)
        for j, cuts in enumerate(self.cuts):
            codes[j] = np.searchsorted(cuts, columns[j])
        return Binned(codes, np.array([len(cuts) >= BINS for cuts in self.cuts]))


def _columns(X: Floats) -> Floats:
    columns = np.ascontiguousarray(np.asarray(X, dtype=np.float64).T)
    if columns.ndim != 2 or not np.isfinite(columns).all():
        raise ValueError("A forest needs a matrix of finite features.")
    return columns


def _cuts(column: Floats, most: int) -> Floats:
    values, counts = np.unique(column, return_counts=True)
    midpoints = values[:-1] / 2 + values[1:] / 2
    if len(values) <= most:
        return midpoints
    ranks = np.searchsorted(np.cumsum(counts)[:-1], np.arange(1, most) * len(column) / most)
    return midpoints[np.unique(np.minimum(ranks, len(midpoints) - 1))]
