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
        self._across = np.ascontiguousarray(basis.T)

    def _parts(self) -> Iterator[slice]:
        step = max(VALUES_AT_ONCE // self._size**2, 1)
        return (slice(first, first + step) for first in range(0, len(self.sds), step))

    def _roots(self, part: slice) -> Floats:
        """Of each area's precision, in units of its uncoupled sds."""
        matrices = (self._across * self._weights[part, None]) @ self._basis
        return np.linalg.cholesky(_relative(matrices, self.sds[part]))

    @cached_property
    def log_determinant(self) -> float:
        """What the coupling adds to that of the precision."""
        return float(sum(2 * np.log(np.diagonal(self._roots(part), axis1=1, axis2=2)).sum() for part in self._parts()))

    def cell_variances(self, scales: Floats, shared: Floats) -> Floats:
        """With each area's own variances, those of one vector for all areas, whose covariance is `shared`.

        In the uncoupled problems that vector adds itself times an area's `scales` to the first of its amplitudes.
        """
        out = np.empty_like(self._weights)
        for part in self._parts():
            out[part], responses = _variances(self._roots(part), self.sds[part], self._across)
            responses = responses[:, : len(shared)] * (scales[part] / self.sds[part, : len(shared)])[:, :, None]
            out[part] += np.einsum("ikt,ikt->it", responses, shared @ responses)
        return out

    def changes(self) -> Floats:
        """The share by which the coupling changes each cell's variance."""
        own = self.cell_variances(self.sds[:, :0], np.empty((0, 0)))
        return own / (self.sds**2 @ self._basis.T**2) - 1


@njit(cache=True, nogil=True)
def _relative(matrices: Floats, sds: Floats) -> Floats:
    for i in range(len(sds)):
        for k in range(sds.shape[1]):
            for m in range(sds.shape[1]):
                matrices[i, k, m] *= sds[i, k] * sds[i, m]
            matrices[i, k, k] = 1.0
    return matrices


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _variances(roots: Floats, sds: Floats, across: Floats) -> tuple[Floats, Floats]:
    """With B = diag(sds) across and R = root root': the diagonal of B' inv(R) B, and inv(R) B."""
    size, periods = across.shape
    out, solved, total = np.zeros((len(roots), periods)), np.empty((len(roots), size, periods)), np.empty(periods)
    for i in range(len(roots)):
        own = solved[i]
        for k in range(size):
            for t in range(periods):
                total[t] = sds[i, k] * across[k, t]
            for m in range(k):
                value = roots[i, k, m]
                for t in range(periods):
                    total[t] -= value * own[m, t]
            value = 1.0 / roots[i, k, k]
            for t in range(periods):
                own[k, t] = total[t] * value
                out[i, t] += own[k, t] ** 2
        for k in range(size - 1, -1, -1):
            for t in range(periods):
                total[t] = own[k, t]
            for m in range(k + 1, size):
                value = roots[i, m, k]
                for t in range(periods):
                    total[t] -= value * own[m, t]
            value = 1.0 / roots[i, k, k]
            for t in range(periods):
                own[k, t] = total[t] * value
    return out, solved
