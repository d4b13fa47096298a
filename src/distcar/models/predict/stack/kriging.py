"""Kriging of residuals from an area's nearest training areas, in which like areas count for more.

The covariance of two areas is a + u + b sqrt(u) / (1 + s / c), with u = exp(-distance / range) and s their squared
distance in features. Distances are shortened where areas are sparse, since small areas hold about equal populations.
"""

from dataclasses import dataclass, replace

import numpy as np

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.graph import Points

NEIGHBOURS = 30
TUNING_AREAS = 1_000
TUNING_STEPS = 40
ROWS_IN_CHUNK = 500
# Logarithms of the range, c, b, the noise variance and a.
FIRST_GUESS = np.array([-0.5, 0.0, 0.0, 0.5, -1.0])


@dataclass(frozen=True)
class _Patches:
    """For each area, matrices over itself (first) and its neighbours, and the neighbours' residuals."""

    distances: Floats
    unlikeness: Floats
    residuals: Floats

    def krige(self, parameters: Floats) -> tuple[Floats, Floats]:
        reach, likeness_reach, likeness_share, noise, shared = np.exp(np.clip(parameters, -4, 5))
        root = np.exp(self.distances * (-0.5 / reach))
        covariance = likeness_share * likeness_reach / (likeness_reach + self.unlikeness)
        covariance += root
        covariance *= root
        covariance += shared
        np.einsum("ijj->ij", covariance)[:] += noise
        weights = np.linalg.solve(covariance[:, 1:, 1:], covariance[:, 1:, :1])[..., 0]
        unexplained = 1 - (weights * covariance[:, 0, 1:]).sum(axis=1) / covariance[:, 0, 0]
        return (weights * self.residuals).sum(axis=1), unexplained


@storable("auto.kriging")
@dataclass(frozen=True)
class Kriging:
    """`traits` are the training areas' features, in the metric by which likeness is judged."""

    points: Points
    traits: Floats
    residuals: Floats
    spacing: float
    parameters: Floats

    @classmethod
    def fit(cls, points: Points, traits: Floats, residuals: Floats, rng: np.random.Generator) -> "Kriging":
        """The covariance is the one with the least leave-one-out error on some of the areas."""
        from scipy.optimize import minimize

        nearest, distances = points.nearest(None, NEIGHBOURS)
        reached = distances[:, -1][distances[:, -1] > 0]
        kriging = cls(points, traits, residuals, float(np.median(reached)) if len(reached) else 1.0, FIRST_GUESS)
        rows = rng.permutation(len(points))[:TUNING_AREAS]
        patches = kriging._patches(points.cartesian[rows], traits[rows], nearest[rows])

        def loss(parameters: Floats) -> float:
            squares = np.mean((patches.krige(parameters)[0] - residuals[rows]) ** 2)
            return float(np.log(squares + 1e-300) + 0.5 * np.sum((parameters - FIRST_GUESS) ** 2) / len(rows))

        found = minimize(loss, FIRST_GUESS, method="COBYLA", options={"maxiter": TUNING_STEPS, "rhobeg": 1.0})
        return replace(kriging, parameters=found.x)

    def predict(self, points: Points | None, traits: Floats) -> tuple[Floats, Floats]:
        """The residual, and the share of its variance left unexplained. Without `points`, leaving each area out."""
        nearest, places = (
            self.points.nearest(points, NEIGHBOURS)[0],
            (self.points if points is None else points).cartesian,
        )
        chunks = (slice(first, first + ROWS_IN_CHUNK) for first in range(0, len(places), ROWS_IN_CHUNK))
        found = [self._patches(places[rows], traits[rows], nearest[rows]).krige(self.parameters) for rows in chunks]
        return np.concatenate([mean for mean, _ in found]), np.concatenate([share for _, share in found])

    def _patches(self, places: Floats, traits: Floats, nearest: Ints) -> _Patches:
        distances = np.sqrt(_squared_distances(places, self.points.cartesian[nearest]))
        local = np.maximum(distances[:, 0, -1], 1e-3 * self.spacing)
        distances /= np.sqrt(local * self.spacing)[:, None, None]
        return _Patches(distances, _squared_distances(traits, self.traits[nearest]), self.residuals[nearest])


def _squared_distances(centres: Floats, others: Floats) -> Floats:
    offsets = np.concatenate([np.zeros_like(centres)[:, None], others - centres[:, None]], axis=1)
    products = offsets @ offsets.transpose(0, 2, 1)
    lengths = np.einsum("ijj->ij", products)
    return np.maximum(lengths[:, :, None] + lengths[:, None] - 2 * products, 0)
