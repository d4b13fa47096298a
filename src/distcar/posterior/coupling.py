"""What links the modes of a split: in each area, the part of its weights that is not the same pattern in time.

With U the modes, an area's data add U' diag(w) U to their precision. The uncoupled problems hold its diagonal. The
rest, E, is put back for one area at a time, which is exact when only one area has any, or when areas are independent.
"""

from collections.abc import Iterator

import numpy as np
from numba import njit

from distcar.arrays import Floats
from distcar.caching import cached_property

# Keeps the scratch memory, at a matrix for each area, near the cache.
VALUES_AT_ONCE = 100_000


class Coupling:
    """`variances` are the amplitudes' in the uncoupled problems, and `weights` the cells', with a row for each area."""

    def __init__(self, basis: Floats, weights: Floats, variances: Floats) -> None:
        self._basis, self._weights, self.sds = basis, weights, np.sqrt(np.maximum(variances, 1e-300))
        self._size = basis.shape[1]
        self._pairs = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)

    def _parts(self) -> Iterator[slice]:
        step = max(VALUES_AT_ONCE // self._size**2, 1)
        return (slice(first, first + step) for first in range(0, len(self.sds), step))

    def _roots(self, part: slice) -> Floats:
        """Of each area's precision, in units of its uncoupled sds."""
        matrices = (self._weights[part] @ self._pairs).reshape(-1, self._size, self._size)
        return np.linalg.cholesky(_relative(matrices, self.sds[part]))

    @cached_property
    def log_determinant(self) -> float:
        """What the coupling adds to that of the precision."""
        return float(sum(2 * np.log(np.diagonal(self._roots(part), axis1=1, axis2=2)).sum() for part in self._parts()))

    @cached_property
    def cell_variances(self) -> Floats:
        across = np.ascontiguousarray(self._basis.T)
        return np.vstack([_variances(self._roots(part), self.sds[part], across) for part in self._parts()])

    @property
    def changes(self) -> Floats:
        """For each area, the largest share by which the coupling changes a cell's variance."""
        return np.abs(self.cell_variances / (self.sds**2 @ self._basis.T**2) - 1).max(axis=1)

    def forms(self, scales: Floats, covariance: Floats) -> Floats:
        """The variance in each cell of amplitudes that are each area's `scales` times one shared vector."""
        modes = self._basis[:, : len(covariance)]
        pairs = (modes[:, :, None] * modes[:, None, :] * covariance).reshape(len(modes), -1).T
        products = (scales[part, :, None] * scales[part, None, :] for part in self._parts())
        return np.vstack([product.reshape(len(product), -1) @ pairs for product in products])


@njit(cache=True, nogil=True)
def _relative(matrices: Floats, sds: Floats) -> Floats:
    for i in range(len(sds)):
        for k in range(sds.shape[1]):
            for m in range(sds.shape[1]):
                matrices[i, k, m] *= sds[i, k] * sds[i, m]
            matrices[i, k, k] = 1.0
    return matrices


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _variances(roots: Floats, sds: Floats, across: Floats) -> Floats:
    """The squared length of each column of inv(root) diag(sds) across."""
    size, periods = across.shape
    out, solved, total = np.zeros((len(roots), periods)), np.empty((size, periods)), np.empty(periods)
    for i in range(len(roots)):
        for k in range(size):
            for t in range(periods):
                total[t] = sds[i, k] * across[k, t]
            for m in range(k):
                value = roots[i, k, m]
                for t in range(periods):
                    total[t] -= value * solved[m, t]
            value = 1.0 / roots[i, k, k]
            for t in range(periods):
                solved[k, t] = total[t] * value
                out[i, t] += solved[k, t] ** 2
    return out
