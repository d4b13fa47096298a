"""What links the modes of a split: in each area, the part of its weights that is not the same pattern in time.

With U the modes, an area's data add U' diag(w) U to their precision. The uncoupled problems hold its diagonal. The
rest, E, is put back for one area at a time, which is exact when only one area has any. Variances also allow for the
E of nearby areas, since a cell is less certain when its neighbours' cells are missing too; that is exact for two.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numba import njit
from scipy import sparse

from distcar.arrays import Floats, Ints

# Bounds the scratch memory, at a matrix for each area.
VALUES_AT_ONCE = 200_000
# A neighbour that would change an area's variances by less than this share is passed over.
NEGLIGIBLE_CHANGE = 1e-4
# Neighbours' effects are added, and together must not take away more than this share of any variance.
MOST_REMOVED = 0.75


class Coupling:
    """`variances` are the amplitudes' in the uncoupled problems, and `weights` the cells', with a row for each area."""

    def __init__(self, basis: Floats, weights: Floats, variances: Floats) -> None:
        self._basis, self._weights, self.sds = basis, weights, np.sqrt(np.maximum(variances, 1e-300))
        self._size = basis.shape[1]
        self._pairs = (basis[:, :, None] * basis[:, None, :] * (1 - np.eye(self._size))).reshape(len(basis), -1)

    def _parts(self) -> Iterator[slice]:
        step = max(VALUES_AT_ONCE // self._size**2, 1)
        return (slice(first, first + step) for first in range(0, len(self.sds), step))

    def _relative(self, part: slice) -> Floats:
        """Each area's E, in units of its uncoupled sds."""
        return _scaled((self._weights[part] @ self._pairs).reshape(-1, self._size, self._size), self.sds[part])

    @cached_property
    def log_determinant(self) -> float:
        """What the coupling adds to that of the precision."""
        return sum(_log_determinant(self._relative(part)) for part in self._parts())

    def cell_variances(self, links: sparse.csr_array, correlations: Floats) -> Floats:
        """`links` holds, for each pair of nearby areas, the number from 1 of its row of `correlations`, by mode."""
        changes = np.empty((len(self.sds), self._size, self._size), dtype=np.float32)
        for part in self._parts():
            changes[part] = _covariance_changes(self._relative(part))
        sizes, out = np.abs(changes).max(axis=(1, 2)), np.empty_like(self._weights)
        for part in self._parts():
            before = _with_neighbours(
                links.indptr[part.start :], links.indices, links.data, correlations, changes, sizes, len(out[part])
            )
            out[part] = _variances(before, self._relative(part), self.sds[part], np.ascontiguousarray(self._basis.T))
        return out

    def forms(self, scales: Floats, covariance: Floats) -> Floats:
        """The variance in each cell of amplitudes that are each area's `scales` times one shared vector."""
        modes = self._basis[:, : len(covariance)]
        pairs = (modes[:, :, None] * modes[:, None, :] * covariance).reshape(len(modes), -1).T
        products = (scales[part, :, None] * scales[part, None, :] for part in self._parts())
        return np.vstack([product.reshape(len(product), -1) @ pairs for product in products])


@njit(cache=True, nogil=True)
def _scaled(matrices: Floats, sds: Floats) -> Floats:
    for i in range(len(sds)):
        for k in range(sds.shape[1]):
            for m in range(sds.shape[1]):
                matrices[i, k, m] *= sds[i, k] * sds[i, m]
    return matrices


@njit(cache=True, nogil=True)
def _root(matrix: Floats) -> Floats:
    """Of I + matrix."""
    return np.linalg.cholesky(matrix + np.eye(len(matrix)))


@njit(cache=True, nogil=True, fastmath={"contract"})
def _under(root: Floats, right: Floats) -> Floats:
    """inv(root) right."""
    out, total = np.empty(right.shape), np.empty(right.shape[1])
    for k in range(len(root)):
        total[:] = right[k]
        for m in range(k):
            value = root[k, m]
            for c in range(len(total)):
                total[c] -= value * out[m, c]
        for c in range(len(total)):
            out[k, c] = total[c] * (1.0 / root[k, k])
    return out


@njit(cache=True, nogil=True)
def _log_determinant(matrices: Floats) -> float:
    total = 0.0
    for matrix in matrices:
        total += 2 * np.log(np.diag(_root(matrix))).sum()
    return total


@njit(cache=True, nogil=True)
def _covariance_changes(matrices: Floats) -> Floats:
    identity = np.eye(matrices.shape[1])
    for i in range(len(matrices)):
        half = _under(_root(matrices[i]), identity)
        matrices[i] = half.T @ half - identity
    return matrices


@njit(cache=True, nogil=True, fastmath={"contract"})
def _with_neighbours(
    starts: Ints, others: Ints, numbers: Ints, correlations: Floats, changes: Floats, sizes: Floats, count: int
) -> Floats:
    """What the other areas' E add to each area's covariance."""
    size = changes.shape[1]
    out = np.zeros((count, size, size))
    for i in range(count):
        for p in range(starts[i], starts[i + 1]):
            j, shared = others[p], correlations[numbers[p] - 1]
            if sizes[j] * np.max(shared) ** 2 > NEGLIGIBLE_CHANGE:
                for k in range(size):
                    for m in range(size):
                        out[i, k, m] += shared[k] * shared[m] * changes[j, k, m]
    return out


@njit(cache=True, nogil=True)
def _variances(before: Floats, own: Floats, sds: Floats, basis: Floats) -> Floats:
    """With L L' = I + before, an area's covariance is L inv(I + L' own L) L'."""
    out = np.empty((len(own), basis.shape[1]))
    for i in range(len(own)):
        change = before[i]
        if np.sqrt(np.sum(change**2)) > MOST_REMOVED:
            values, vectors = np.linalg.eigh(change)
            change = (vectors * np.maximum(values, -MOST_REMOVED)) @ vectors.T
        root = _root(change)
        inner = root.T @ own[i] @ root
        if np.sqrt(np.sum(inner**2)) > 0.999 and np.linalg.eigvalsh(inner)[0] < -0.999:
            root, inner = np.eye(len(root)), own[i]
        out[i] = np.sum(_under(_root(inner), root.T @ (sds[i].reshape(-1, 1) * basis)) ** 2, axis=0)
    return out
