"""A smooth function of the features: ridge regression on linear terms and on kernels at some landmark areas."""

from dataclasses import dataclass

import numpy as np

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.models.parts.ridge import Ridge

LANDMARKS = 400
PENALTIES = np.logspace(-2, 3.5, 12)
# The squared distance at which the kernel halves, for features scaled to a total variance of one.
KERNEL_REACH = 3.0
LINEAR_WEIGHT = 0.2
# Directions are stretched by this power of the trend's mean squared slope along them. A half would follow the
# slopes fully, and their noise too.
METRIC_POWER = 0.35


def tuned_slopes(basis: Floats, target: Floats) -> tuple[Floats, float, Floats]:
    """Ridge slopes, the intercept and leave-one-out predictions, at the penalty whose leave-one-out error is least."""
    centre = basis.mean(axis=0)
    ridge = Ridge(np.column_stack([np.ones(len(basis)), basis - centre]), free=1)
    penalty, errors = ridge.best_left_out_penalty(target, PENALTIES)
    slopes = ridge.coefficients(target - target.mean(), penalty)[1:]
    return slopes, float(target.mean() - centre @ slopes), target - errors


@storable("auto.trend")
@dataclass(frozen=True)
class Trend:
    """Distances between areas are measured after multiplying their features by `metric`."""

    metric: Floats
    landmarks: Floats
    heights: Floats
    slopes: Floats
    intercept: float

    @classmethod
    def fit(cls, features: Floats, target: Floats, metric: Floats, rng: np.random.Generator) -> tuple["Trend", Floats]:
        """Also gives leave-one-out predictions."""
        mapped = features @ metric
        landmarks = mapped[rng.permutation(len(mapped))[:LANDMARKS]]
        strengths, axes = np.linalg.eigh(_kernel(landmarks, landmarks))
        whitening = axes[:, strengths > 1e-6] / np.sqrt(strengths[strengths > 1e-6])
        basis = np.column_stack([LINEAR_WEIGHT * features, _kernel(mapped, landmarks) @ whitening])
        found, intercept, held_out = tuned_slopes(basis, target)
        slopes, heights = np.split(found, [features.shape[1]])
        return cls(metric, landmarks, whitening @ heights, LINEAR_WEIGHT * slopes, intercept), held_out

    def predict(self, features: Floats) -> Floats:
        return self.intercept + features @ self.slopes + _kernel(features @ self.metric, self.landmarks) @ self.heights

    def learned_metric(self, features: Floats) -> Floats:
        """A metric whose columns are the directions in which this trend changes most, steepest first."""
        mapped = features @ self.metric
        pulls = _kernel(mapped, self.landmarks) ** 2 * self.heights
        towards = pulls @ self.landmarks - pulls.sum(axis=1)[:, None] * mapped
        gradients = self.slopes + 2 / KERNEL_REACH * towards @ self.metric.T
        strengths, axes = np.linalg.eigh(gradients.T @ gradients)
        return _normalised(features, (axes * np.maximum(strengths, 0) ** METRIC_POWER)[:, ::-1])


def first_metric(features: Floats, target: Floats) -> Floats:
    """Favours the features with linear effects, and leaves the rest a share."""
    weights = np.sqrt(np.abs(tuned_slopes(features, target)[0]))
    return _normalised(features, np.diag(weights + 0.3 * weights.mean()))


def _normalised(features: Floats, metric: Floats) -> Floats:
    return metric / (np.sqrt((features @ metric).var(axis=0).sum()) or 1.0)


def _kernel(rows: Floats, landmarks: Floats) -> Floats:
    squares = (rows**2).sum(axis=1)[:, None] + (landmarks**2).sum(axis=1) - 2 * rows @ landmarks.T
    return KERNEL_REACH / (KERNEL_REACH + np.maximum(squares, 0))
