"""A smooth curve as a second-order random walk on uneven knots (Lindgren and Rue, 2008)."""

from dataclasses import dataclass

import numpy as np

from distcar.arrays import Floats

MOST_KNOTS = 24


@dataclass(frozen=True)
class RandomWalk:
    """The walk's curved part: `modes` @ (independent standard normals) is its value at the knots.

    That part sums to zero and has no linear trend, which is left to a linear term. It is scaled so that the
    geometric mean of its variances is one, so a prior on its sd means the same for any exposure.
    """

    knots: Floats
    modes: Floats

    @classmethod
    def over(cls, values: Floats) -> "RandomWalk":
        knots = _knots(values)
        gaps = np.diff(knots) / (knots[-1] - knots[0])
        slopes = np.diff(np.eye(len(knots)), axis=0) / gaps[:, None]
        bends = np.diff(slopes, axis=0) / np.sqrt((gaps[:-1] + gaps[1:]) / 2)[:, None]
        _, roughness, directions = np.linalg.svd(bends, full_matrices=False)
        modes = (directions.T / roughness)[:, ::-1]
        # A singular vector's sign is arbitrary, and saved draws should not depend on the linear algebra library.
        modes = modes * np.where(modes[0] < 0, -1, 1)
        return cls(knots, modes / np.exp(np.mean(np.log(np.sum(modes**2, axis=1))) / 2))

    def basis(self, values: Floats) -> Floats:
        """The modes at these values, straight between knots, so that no exposure is rounded to its group's."""
        return np.column_stack([np.interp(values, self.knots, mode) for mode in self.modes.T])


def _knots(values: Floats) -> Floats:
    """Halfway between even spacing and quantiles: dense where the areas are, with some left for a long tail."""
    distinct = np.unique(values)
    if len(distinct) <= MOST_KNOTS and np.diff(distinct).min() > 1e-3 * np.ptp(distinct):
        return distinct
    position = (np.linspace(0, 1, len(distinct)) + (distinct - distinct[0]) / np.ptp(distinct)) / 2
    return np.interp(np.linspace(0, 1, MOST_KNOTS), position, distinct)
