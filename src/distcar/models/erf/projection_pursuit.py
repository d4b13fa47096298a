"""A curve in a weighted sum of variables: the direction that best explains the responses, by Gauss-Newton."""

import numpy as np

from distcar.arrays import Floats
from distcar.models.erf.regression import Response, standardised

# Quantiles. Sixteen straight pieces or so follow two full waves.
KNOTS = np.linspace(0, 1, 18)[1:-1]
# The best of these starts is within 12 degrees of any direction in the pair's plane.
FIRST_ANGLES = np.pi / 8 * np.arange(8)
# Gauss-Newton steps for a direction of length 1: how many, the longest to be trusted, and one too short to matter.
STEPS = 5
LONGEST_STEP = 0.5
SETTLED_STEP = 5e-3
# A variable is part of the direction only with a t statistic above this, which 1 in 2,000 has by chance.
JOINING_T = 3.5


class ProjectionPursuit:
    """Evidence is a sum over the responses of squared t statistics, given the columns in `others`."""

    def __init__(self, responses: list[Response], variables: Floats, others: Floats) -> None:
        self._responses, self._variables = responses, variables
        self._bases = [r.filter @ np.column_stack([r.forced, others]) for r in responses]
        self._inverses = [np.linalg.pinv(base.T @ base, 1e-11, hermitian=True) for base in self._bases]
        self._targets = [self._left(k, r.values[:, None])[:, 0] / np.sqrt(r.variance) for k, r in enumerate(responses)]

    def _left(self, index: int, columns: Floats) -> Floats:
        filtered, base = self._responses[index].filter @ columns, self._bases[index]
        return filtered - base @ (self._inverses[index] @ (base.T @ filtered))

    def evidence(self, columns: Floats) -> float:
        fits = [(self._left(index, columns), target) for index, target in enumerate(self._targets)]
        return float(sum(target @ (left @ _regress(left, target)) for left, target in fits))

    def find(self, pair: Floats) -> tuple[Floats, float]:
        """The standardised sum that starts from a blend of these two rows, and the evidence for a curve in it."""
        blends = np.column_stack([np.cos(FIRST_ANGLES), np.sin(FIRST_ANGLES)])
        starts = blends @ _regress(self._variables.T, pair.T).T
        starts /= np.linalg.norm(starts, axis=1, keepdims=True) + 1e-300
        direction = max(starts, key=lambda start: self.evidence(_hinges(start @ self._variables)))
        for least_t in (0.0, JOINING_T):
            for _ in range(STEPS):
                before, direction = direction, self._step(direction, least_t)
                if np.abs(direction - before).max() < SETTLED_STEP:
                    break
        values = direction @ self._variables
        return standardised(values[:, None])[:, 0], self.evidence(_hinges(values))

    def _step(self, direction: Floats, least_t: float) -> Floats:
        hinges = _hinges(direction @ self._variables)
        # The largest weight is held, since only the direction matters.
        free = np.arange(len(direction)) != np.abs(direction).argmax()
        information, pull = 1e-6 * np.eye(free.sum()), np.zeros(free.sum())
        for index, target in enumerate(self._targets):
            curve = self._left(index, hinges)
            slopes = _regress(curve, target)
            gradient = slopes[0] + (hinges[:, 1:] > 0) @ slopes[1:]
            tangents = self._left(index, (self._variables[free] * gradient).T)
            tangents -= curve @ _regress(curve, tangents)
            information += tangents.T @ tangents
            pull += tangents.T @ target
        covariance = np.linalg.inv(information)
        moved = direction.copy()
        weights = direction[free] + np.clip(covariance @ pull, -LONGEST_STEP, LONGEST_STEP)
        moved[free] = np.where(np.abs(weights) > least_t * np.sqrt(np.diag(covariance)), weights, 0.0)
        return moved / (np.linalg.norm(moved) + 1e-300)


def _hinges(values: Floats) -> Floats:
    return np.column_stack([values, np.maximum(values[:, None] - np.quantile(values, KNOTS), 0.0)])


def _regress(columns: Floats, target: Floats) -> Floats:
    gram = columns.T @ columns
    return np.linalg.solve(gram + (1e-9 * np.trace(gram) / len(gram) + 1e-12) * np.eye(len(gram)), columns.T @ target)
