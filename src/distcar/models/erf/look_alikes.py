"""Intervals that allow for what the real leftover risk does at an exposure's own spatial scale.

A model's spatial effect fixes how the leftover is shared among scales, and real outcomes do not follow it. So the
exposure is set beside its look-alikes: random exposures of the same spatial pattern, which can have no effect. If they
would get larger z statistics on the real outcome than on outcomes that the model itself made, the interval is too
narrow.

A look-alike x gets the score x's, for the fit's score vector s. Its variance is s'Ks, with K the pattern's covariance,
so no look-alike has to be drawn or fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcar.arrays import Floats, Ints
from distcar.graph import Graph
from distcar.graph.deformation import deformed_coordinates
from distcar.graph.variogram import FieldMix, Pairs
from distcar.posterior.linearised import Linearised

SIMULATED_OUTCOMES = 64
# The factor is set at the usual 95% level, and serves any other.
CRITICAL_Z = 1.959964
# An exposure that is one of only a few patterns of its kind could have no finite interval. Its own share of its
# look-alikes' variation is therefore counted only up to this.
LARGEST_OWN_SHARE = 0.2
# What the confounders leave of an exposure is taken as its pattern if it is this much smoother than the whole.
SMOOTHER = 0.8


@dataclass(frozen=True)
class Widening:
    """`factor` is at least 1. `because` is "regions" or "scale"."""

    factor: float
    because: str


class LookAlikes:
    """`fit` is without the exposures' slopes. `groupings` give each area's region or patch."""

    def __init__(
        self,
        fit: Linearised,
        graph: Graph,
        groupings: Sequence[Ints],
        random: np.random.Generator,
    ) -> None:
        self._fit, self._graph, self._groupings, self._random = fit, graph, groupings, random
        self._pairs = Pairs.of(graph, fit.informative, random)
        self._scores = np.column_stack([fit.score, fit.simulated_scores(SIMULATED_OUTCOMES, random)])

    def widenings(self, exposures: Floats) -> list[Widening]:
        """One for each column, with the other columns fitted beside it."""
        exposures = exposures / exposures.std(axis=0)
        beyond, weighted = self._fit.regress(exposures)
        covariance = np.linalg.inv(exposures.T @ weighted)
        residual = self._scores - weighted @ (covariance @ (exposures.T @ self._scores))
        found = []
        for index, variance in enumerate(np.diag(covariance)):
            # Moving this slope by one sd moves the score by `step`. The simulated outcomes keep their chance slope.
            step, z = (
                weighted @ covariance[index] / np.sqrt(variance),
                covariance[index] @ (exposures.T @ self._scores) / np.sqrt(variance),
            )
            columns = np.column_stack([residual[:, 0], step, residual[:, 1:] + np.outer(step, z[1:])])
            found.append(self._widening(self._patterned(exposures[:, index], beyond[:, index]), columns))
        return found

    def _patterned(self, whole: Floats, beyond: Floats) -> Floats:
        first, second = (ends[: self._pairs.linked] for ends in (self._pairs.first, self._pairs.second))
        roughness = [np.sum((values[first] - values[second]) ** 2) for values in (whole, beyond)]
        return beyond if roughness[1] < SMOOTHER * roughness[0] else whole

    def _widening(self, values: Floats, columns: Floats) -> Widening:
        """Look-alikes are smooth on the map as the exposure stretches it, so they vary most where it does."""
        places = deformed_coordinates(self._graph, values, self._fit.informative, self._random)
        grouped, rest = FieldMix.fit(values, places, self._groupings, self._pairs).loadings(columns, self._random)
        because = "regions" if grouped[:, 0] @ grouped[:, 0] > rest[:, 0] @ rest[:, 0] else "scale"
        return Widening(max(_factor(np.vstack([grouped, rest])), 1.0), because)


def _factor(loadings: Floats) -> float:
    """The interval holds every slope that look-alikes would not reject, as in Fieller's method.

    If the true slope lay d sds from the estimate, the leftover's score would be residual + d step, and look-alikes
    would get z statistics of variance (c + 2 b d + a d^2). Solving d^2 = CRITICAL_Z^2 times that keeps the test honest
    where the exposure is one of few such patterns, and fitting it has hidden much of the leftover.
    """
    residual, step = loadings[:, 0], loadings[:, 1]
    usual = np.sum(loadings[:, 2:] ** 2) / SIMULATED_OUTCOMES
    if not usual > 0:
        return 1.0
    a, b, c = np.array([step @ step, step @ residual, residual @ residual]) / usual
    flat = 1 - CRITICAL_Z**2 * min(a, LARGEST_OWN_SHARE)
    return float(np.sqrt((CRITICAL_Z * b) ** 2 + flat * c) / flat)
