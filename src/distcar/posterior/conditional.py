"""The Gaussian posterior of the latent terms, given the hyperparameters and the sites.

The independent effects are integrated out by weakening each site, the sparse field by a factorisation, and the
coefficients by a Schur complement, so that nothing n by n is ever dense.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from distcar.arrays import Floats
from distcar.posterior.counts import Sites
from distcar.posterior.fields import FieldPrior, Structure


@dataclass(frozen=True)
class LatentPrior:
    """predictor = offset + design @ coefficients + field + independent error."""

    offset: Floats
    design: Floats
    coefficient_precision: Floats
    coefficient_log_determinant: float
    structure: Structure | None
    field: FieldPrior | None
    error_variance: float


class _SparsePart:
    """The field's sparse part given the coefficients: precision Q + diag(weights), each group summing to zero."""

    def __init__(self, structure: Structure, prior: FieldPrior, weights: Floats) -> None:
        self.factor = structure.pattern.factor(prior.precision, weights)
        self._groups, self._members = structure.groups, structure.members
        # No edge joins two groups, so one solve serves all of the constraints.
        self._reach = self.factor.solve(np.ones(len(weights)))
        self._totals = self._groups @ self._reach
        sizes = np.diff(self._groups.indptr)
        posterior = self.factor.log_determinant + np.log(self._totals / sizes).sum()
        self.log_determinant_ratio = prior.log_determinant - posterior

    def quadratic(self, right: Floats) -> tuple[Floats, Floats]:
        """right' Covariance right, and the whitened columns that it came from."""
        white = self.factor.whiten(right)
        removed = (self._groups @ (self._reach[:, None] * right)) / np.sqrt(self._totals)[:, None]
        return white.T @ white - removed.T @ removed, white

    def colour(self, white: Floats) -> Floats:
        free = self.factor.colour(white)
        free -= self._reach[:, None] * (self._members @ ((self._groups @ free) / self._totals[:, None]))
        return free

    @cached_property
    def variance(self) -> Floats:
        return self.factor.inverse_diagonal() - self._reach**2 * (self._members @ (1 / self._totals))


class Conditional:
    """`log_evidence` is the log of the integral of the sites over the prior."""

    def __init__(self, prior: LatentPrior, sites: Sites) -> None:
        self._prior = prior
        self._own_variance = prior.field.independent_variance if prior.field else 0.0
        self._independent = prior.error_variance + self._own_variance
        # The share of an area's residual that is left once its independent effects have taken theirs.
        self._left = 1 / (1 + sites.weights * self._independent)
        self._weights = sites.weights * self._left
        self._residual = np.where(sites.weights > 0, sites.values - prior.offset, 0.0)

        roots = np.sqrt(self._weights)[:, None]
        columns = np.column_stack([prior.design, self._residual])
        columns *= roots
        gram = columns.T @ columns
        log_determinants = prior.coefficient_log_determinant + np.log(self._left).sum()
        self._sparse = None
        if prior.structure is not None and prior.field is not None:
            self._sparse = _SparsePart(prior.structure, prior.field, self._weights)
            columns *= roots
            explained, self._white = self._sparse.quadratic(columns)
            gram -= explained
            log_determinants += self._sparse.log_determinant_ratio

        self._root = np.linalg.cholesky(gram[:-1, :-1] + prior.coefficient_precision)
        self._half = solve_triangular(self._root, gram[:-1, -1], lower=True, check_finite=False)
        log_determinants -= 2 * np.log(np.diag(self._root)).sum()
        self.log_evidence = float(log_determinants - gram[-1, -1] + self._half @ self._half) / 2

    @cached_property
    def _spread(self) -> Floats:
        """S with S S' the coefficients' covariance."""
        return solve_triangular(self._root, np.eye(len(self._root)), lower=True, check_finite=False).T

    @cached_property
    def coefficients(self) -> Floats:
        return self._spread @ self._half

    @property
    def covariance(self) -> Floats:
        return self._spread @ self._spread.T

    @cached_property
    def _sparse_mean(self) -> Floats:
        if self._sparse is None:
            return np.zeros(len(self._residual))
        return self._sparse.colour(self._white @ np.append(-self.coefficients, 1.0)[:, None])[:, 0]

    @cached_property
    def _unexplained(self) -> Floats:
        return self._residual - self._prior.design @ self.coefficients - self._sparse_mean

    @cached_property
    def _absorbed(self) -> Floats:
        """How much of each design column the sparse part takes back."""
        if self._sparse is None:
            return np.zeros_like(self._prior.design)
        return self._sparse.colour(self._white)[:, :-1]

    @property
    def _sparse_variance(self) -> Floats | float:
        return 0.0 if self._sparse is None else self._sparse.variance

    def _row_variances(self, rows: Floats) -> Floats:
        spread = rows @ self._spread
        return np.einsum("ij,ij->i", spread, spread)

    @property
    def predictor_mean(self) -> Floats:
        return self._prior.offset + self._residual - self._left * self._unexplained

    @cached_property
    def predictor_variance(self) -> Floats:
        smooth = self._sparse_variance + self._row_variances(self._prior.design - self._absorbed)
        return self._left**2 * smooth + self._left * self._independent

    def held_out(self, noise_variance: float) -> tuple[Floats, Floats]:
        """Each observation's mean and variance given all the others, when the sites are Gaussian observations."""
        observed, variance = self._weights > 0, self.predictor_variance
        unexplained = np.maximum(1 - variance / noise_variance, 1e-12)
        left_out = self._prior.offset + self._residual - self._left * self._unexplained / unexplained
        return (
            np.where(observed, left_out, self.predictor_mean),
            np.where(observed, noise_variance / unexplained, noise_variance + variance),
        )

    @property
    def _own_share(self) -> Floats:
        """The share of an area's residual that the field's independent part takes."""
        return self._own_variance * self._weights

    @property
    def field_mean(self) -> Floats:
        return self._sparse_mean + self._own_share * self._unexplained

    @property
    def field_variance(self) -> Floats:
        share = self._own_share
        rows = (1 - share)[:, None] * self._absorbed + share[:, None] * self._prior.design
        return (1 - share) ** 2 * self._sparse_variance + self._row_variances(rows) + self._own_variance * (1 - share)

    def draw(self, noise: list[np.random.Generator]) -> tuple[Floats, Floats]:
        """Joint draws of the coefficients and the field: a column from each generator."""
        size, width = self._prior.design.shape
        normals = np.column_stack([generator.standard_normal(2 * size + width) for generator in noise])
        coefficients = self.coefficients[:, None] + self._spread @ normals[2 * size :]
        if self._sparse is None:
            return coefficients, np.zeros((size, len(noise)))
        part = self._sparse.colour(normals[:size] + self._white @ np.vstack([-coefficients, np.ones(len(noise))]))
        share = self._own_share[:, None]
        own = share * (self._residual[:, None] - self._prior.design @ coefficients - part)
        return coefficients, part + own + np.sqrt(self._own_variance * (1 - share)) * normals[size : 2 * size]
