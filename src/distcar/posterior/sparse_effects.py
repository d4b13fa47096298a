"""A model's sparse blocks as one vector of nodes, and their Gaussian posterior given weights on the rows."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from distcar.arrays import Floats
from distcar.posterior.cholesky import Factor, Pattern
from distcar.posterior.hyperparameters import Values
from distcar.posterior.terms.base import Block


class SparseEffects:
    """What stays the same through a fit. `incidence` is A, which takes the nodes to the rows."""

    def __init__(self, blocks: list[tuple[str, Block]], rows: int) -> None:
        self._blocks = [block for _, block in blocks]
        ends = np.cumsum([0, *(block.pattern.size for block in self._blocks)])
        self.size, self.is_single = int(ends[-1]), len(blocks) == 1
        self._is_identity = self.is_single and self._blocks[0].nodes is None
        self._slices: dict[str, list[slice]] = {}
        for (name, _), start, end in zip(blocks, ends, ends[1:], strict=False):
            self._slices.setdefault(name, []).append(slice(start, end))
        self._nodes = np.column_stack(
            [
                start + (np.arange(rows) if b.nodes is None else b.nodes)
                for b, start in zip(self._blocks, ends, strict=False)
            ]
        )
        if self.is_single:
            self.groups, self._pattern = self._blocks[0].groups, self._blocks[0].pattern
            return
        self.groups = sparse.csr_array(sparse.block_diag([block.groups for block in self._blocks]))
        priors = sparse.block_diag([block.pattern.matrix for block in self._blocks], format="csr")
        self._pattern = Pattern(priors + self.incidence.T @ self.incidence)
        self._prior_places = np.concatenate(
            [
                self._pattern.places(*(start + side for side in b.pattern.entries))
                for b, start in zip(self._blocks, ends, strict=False)
            ]
        )
        first, second = np.triu_indices(len(blocks))
        self._row_places = self._pattern.places(self._nodes[:, first].ravel(), self._nodes[:, second].ravel())

    @cached_property
    def incidence(self) -> sparse.csr_array:
        rows, width = self._nodes.shape
        content = np.ones(rows * width), self._nodes.ravel(), width * np.arange(rows + 1)
        return sparse.csr_array(content, shape=(rows, self.size))

    @property
    def names(self) -> list[str]:
        return list(self._slices)

    def to_rows(self, values: Floats) -> Floats:
        return values if self._is_identity else self.incidence @ values

    def to_nodes(self, values: Floats) -> Floats:
        return values if self._is_identity else self.incidence.T @ values

    def of_term(self, name: str, values: Floats) -> Floats:
        """A term's effect, from values on all the nodes: the sum of its blocks."""
        first, *others = (values[part] for part in self._slices[name])
        return sum(others, first)

    def given(self, at: Values, weights: Floats) -> "SparsePosterior":
        priors = [block.prior(at) for block in self._blocks]
        if self.is_single:
            factor = self._pattern.factor(priors[0].precision, self.to_nodes(weights))
        else:
            pairs = len(self._row_places) // len(weights)
            values = np.bincount(self._row_places, np.repeat(weights, pairs), len(self._pattern.identity)).astype(
                float, copy=False
            )
            values[self._prior_places] += np.concatenate([prior.precision for prior in priors])
            factor = self._pattern.factor(values)
        return SparsePosterior(self, factor, sum(prior.log_determinant for prior in priors))


class SparsePosterior:
    """The nodes given the coefficients: precision Q + A' diag(weights) A, conditioned on each group summing to zero.

    With S the unconstrained covariance and C the groups, that is S - R'R, where R = inv(root) C S and
    root root' = C S C'.
    """

    def __init__(self, effects: SparseEffects, factor: Factor, prior_log_determinant: float) -> None:
        self._effects, self._factor = effects, factor
        groups = effects.groups
        if effects.is_single:
            # Nothing links two groups, so one solve serves them all, and C S C' is diagonal.
            reach = factor.solve(np.ones(effects.size))
            self._root = np.sqrt(groups @ reach)
            values = reach[groups.indices] / np.repeat(self._root, np.diff(groups.indptr))
            self._removed = sparse.csr_array((values, groups.indices, groups.indptr), shape=groups.shape)
            pivots = self._root
        else:
            reach = factor.solve(groups.T.toarray()) if groups.shape[0] else np.empty((effects.size, 0))
            self._root = np.linalg.cholesky(groups @ reach)
            self._removed = self._standardise(reach.T)
            pivots = np.diag(self._root)
        posterior = factor.log_determinant + np.log(pivots**2 / np.diff(groups.indptr)).sum()
        self.log_determinant_ratio = prior_log_determinant - posterior

    def _standardise(self, sums: Floats) -> Floats:
        if self._root.ndim == 1:
            return sums / self._root[:, None]
        return solve_triangular(self._root, sums, lower=True, check_finite=False) if len(sums) else sums

    def quadratic(self, right: Floats) -> tuple[Floats, Floats]:
        """right' Covariance right, and the whitened columns that it came from."""
        white, removed = self._factor.whiten(right), self._removed @ right
        return white.T @ white - removed.T @ removed, white

    def whiten(self, right: Floats) -> Floats:
        return self._factor.whiten(np.ascontiguousarray(right))

    def colour(self, white: Floats) -> Floats:
        """Whitened columns become Covariance right, and standard normal ones become draws."""
        free = self._factor.colour(white)
        free -= self._removed.T @ self._standardise(self._effects.groups @ free)
        return free

    def variances(self, combinations: sparse.csr_array) -> Floats:
        """Of each row's weighted sum of nodes. The nodes in a row must be linked by the prior or share a data row."""
        removed = combinations @ self._removed.T
        return self._factor.inverse_forms(combinations) - np.asarray((removed**2).sum(axis=1))

    @cached_property
    def row_variances(self) -> Floats:
        if not self._effects.is_single:
            return self.variances(self._effects.incidence)
        removed = np.bincount(self._removed.indices, self._removed.data**2, self._effects.size)
        return self._effects.to_rows(self._factor.inverse_diagonal() - removed)
