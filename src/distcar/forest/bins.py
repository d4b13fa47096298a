"""Features as 16-bit ranks, made once and reused by every forest of a job."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distcar.archive import storable
from distcar.arrays import Bools, Floats, Ints
from distcar.errors import InputError

BINS = 4_096
FINE_BINS = 65_536
# The kernels read this many codes at a time, and so may run past the last row.
READ_AHEAD = 16
# A feature's number must fit 15 bits, and a code's address in bytes 31.
MOST_FEATURES = 2**15 - 1
MOST_CODES = 2**30 - 1


@dataclass(frozen=True, eq=False)
class Binned:
    """Rows as the trees see them: their codes row after row, then `READ_AHEAD` zeros."""

    flat: NDArray[np.uint16]
    n_features: int

    @classmethod
    def from_codes(cls, codes: Ints) -> "Binned":
        if codes.shape[1] > MOST_FEATURES or codes.size > MOST_CODES:
            raise InputError(
                f"A forest takes at most {MOST_FEATURES:,} features and {MOST_CODES:,} values in all, and these are "
                f"{codes.shape[1]:,} features for {len(codes):,} areas. Leave out columns with many categories."
            )
        flat = np.zeros(codes.size + READ_AHEAD, np.uint16)
        flat[: codes.size] = codes.ravel()
        return cls(flat, codes.shape[1])

    @property
    def codes(self) -> NDArray[np.uint16]:
        """Rows by features. Read-only, as it is when it comes from Ray, so that each kernel is compiled once."""
        codes = self.flat[:-READ_AHEAD].reshape(-1, self.n_features)
        codes.flags.writeable = False
        return codes

    @property
    def n_rows(self) -> int:
        return len(self.codes)

    def take(self, rows: Ints | Bools) -> "Binned":
        return Binned.from_codes(self.codes[rows])


@storable("forest.bins")
@dataclass(frozen=True, eq=False)
class Bins:
    """For each feature, the ascending values that part its bins."""

    cuts: tuple[Floats, ...]

    @classmethod
    def fit(cls, X: Floats, fine: Iterable[int] = ()) -> "Bins":
        """A bin for each value, or quantiles if there are too many. Columns numbered in `fine` may have more bins."""
        columns = _columns(X)
        fine = {index % len(columns) for index in fine}
        return cls(tuple(_cuts(column, FINE_BINS if j in fine else BINS) for j, column in enumerate(columns)))

    def apply(self, X: Floats) -> Binned:
        columns = _columns(X)
        if len(columns) != len(self.cuts):
            raise ValueError(f"The bins were made for {len(self.cuts)} features, not {len(columns)}.")
        codes = np.empty(columns.shape, np.uint16)
        for j, cuts in enumerate(self.cuts):
            codes[j] = np.searchsorted(cuts, columns[j])
        return Binned.from_codes(codes.T)


def _columns(X: Floats) -> Floats:
    columns = np.ascontiguousarray(np.asarray(X, dtype=np.float64).T)
    if columns.ndim != 2 or not len(columns) or not np.isfinite(columns).all():
        raise ValueError("A forest needs a matrix of finite numbers with at least one feature.")
    return columns


def _cuts(column: Floats, most: int) -> Floats:
    values, counts = np.unique(column, return_counts=True)
    midpoints = values[:-1] / 2 + values[1:] / 2
    # Between neighbouring floats the midpoint can round up, which would put both in one bin.
    midpoints = np.where(midpoints < values[1:], midpoints, values[:-1])
    if len(values) <= most:
        return midpoints
    ranks = np.searchsorted(np.cumsum(counts)[:-1], np.arange(1, most) * len(column) / most)
    return midpoints[np.unique(np.minimum(ranks, len(midpoints) - 1))]
