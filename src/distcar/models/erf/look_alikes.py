"""Intervals that allow for what the real leftover risk does at an exposure's own spatial scale.

A model's spatial effect fixes how the leftover is shared among scales, and real outcomes do not follow it. So the
exposure is set beside its look-alikes: random exposures of the same spatial pattern, which can have no effect. If they
would get larger z statistics on the real outcome than on outcomes that the model itself made, the interval is too
narrow.

A look-alike x gets the score x's, for the fit's score vector s. Its variance is s'Ks, with K the pattern's covariance,
so no look-alike has to be drawn or fitted. In a panel it is a sum of such maps, each with the course in time of one of
the exposure's own, and of a series that all areas share.
"""

from dataclasses import dataclass

import numpy as np

from distcar.arrays import Floats
from distcar.graph.deformation import deformed_coordinates
from distcar.graph.variogram import FieldMix, Pairs
from distcar.models.erf.borders import Borders
from distcar.models.erf.cells import Cells
from distcar.models.parts.area_effects import AreaEffects
from distcar.posterior.linearised import Linearised

SIMULATED_OUTCOMES = 64
# The factor is set at the usual 95% level, and serves any other.
CRITICAL_Z = 1.959964
# An exposure that is one of only a few patterns of its kind could have no finite interval. Its own share of its
# look-alikes' variation is therefore counted only up to this.
LARGEST_OWN_SHARE = 0.2
# What the confounders leave of an exposure is taken as its pattern if it is this much smoother than the whole.
SMOOTHER = 0.8
# Borders count only if they weigh more than in this share of the simulated outcomes. Otherwise their noise alone would
# widen intervals that are right. In development, 0.95 missed state lines that mattered.
UNUSUAL_BORDERS = 0.85
# On a small map a false alarm can double an interval, so there they must weigh more than in this share.
FEW_ROWS, UNUSUAL_WITH_FEW_ROWS = 1000, 0.98


@dataclass(frozen=True)
class Widening:
    """`factor` is at least 1. `because` is "regions", "scale" or "time"."""

    factor: float
    because: str


class LookAlikes:
    """`fit` is without the exposures' slopes."""

    def __init__(self, fit: Linearised, effects: AreaEffects, random: np.random.Generator) -> None:
        graph = effects.graph
        assert graph is not None
        self._fit, self._graph, self._groupings, self._random = fit, graph, list(effects.levels().values()), random
        self._cells = None if effects.panel is None else Cells(effects.panel, fit.informative)
        self._known = fit.informative if self._cells is None else self._cells.known_areas
        self._pairs, self._borders = Pairs.of(graph, self._known, random), Borders(graph)
        self._scores = np.column_stack([fit.score, fit.simulated_scores(SIMULATED_OUTCOMES, random)])

    def widenings(self, exposures: Floats, wanted: int | None = None) -> list[Widening]:
        """One for each column, or for the first `wanted`, with the other columns fitted beside it."""
        exposures = exposures / exposures.std(axis=0)
        beyond, weighted = self._fit.regress(exposures)
        information = exposures.T @ weighted
        covariance = np.linalg.inv(information)
        residual = self._scores - weighted @ (covariance @ (exposures.T @ self._scores))
        found = []
        for index, variance in enumerate(np.diag(covariance)[:wanted]):
            # Moving this slope by one sd moves the score by `step`. The simulated outcomes keep their chance slope.
            step, z = (
                weighted @ covariance[index] / np.sqrt(variance),
                covariance[index] @ (exposures.T @ self._scores) / np.sqrt(variance),
            )
            columns = np.column_stack([residual[:, 0], step, residual[:, 1:] + np.outer(step, z[1:])])
            found.append(self._widening(exposures[:, index], beyond[:, index], columns, information[index, index]))
        return found

    def _patterned(self, whole: Floats, beyond: Floats) -> Floats:
        first, second = (ends[: self._pairs.linked] for ends in (self._pairs.first, self._pairs.second))
        tables = (whole, beyond) if self._cells is None else map(self._cells.table, (whole, beyond))
        roughness = [np.sum((values[first] - values[second]) ** 2) for values in tables]
        return beyond if roughness[1] < SMOOTHER * roughness[0] else whole

    def _widening(self, whole: Floats, beyond: Floats, columns: Floats, information: float) -> Widening:
        """`columns` are the real outcome's score, the step, and the simulated outcomes' scores.

        Look-alikes are smooth on the map as the exposure stretches it, so they vary most where it does.
        """
        width, values = columns.shape[1], self._patterned(whole, beyond)
        parts, borders = {name: np.zeros((width, width)) for name in ("scale", "regions")}, np.zeros((width, width))
        maps = [(values, columns[:, None])] if self._cells is None else self._cells.maps(values, columns)
        for pattern, scores in maps:
            places = deformed_coordinates(self._graph, pattern, self._known, self._random)
            mix = FieldMix.fit(pattern, places, self._groupings, self._pairs)
            loadings = mix.loadings(scores.reshape(len(pattern), -1), self._random)
            for name, rows in zip(("regions", "scale"), loadings, strict=True):
                parts[name] += rows.reshape(-1, width).T @ rows.reshape(-1, width)
            borders += self._borders.covariance(pattern, self._known, scores[:, 0]) / information
        if self._cells is not None:
            rows = self._cells.waves(beyond, columns)
            parts["time"] = rows.T @ rows

        total, found = np.sum(list(parts.values()), axis=0), [Widening(1.0, "scale")]
        if (usual := np.diag(total)[2:].mean()) > 0:
            found.append(Widening(_factor(total / usual), max(parts, key=lambda name: parts[name][0, 0])))
        unusual = UNUSUAL_WITH_FEW_ROWS if self._fit.informative.sum() < FEW_ROWS else UNUSUAL_BORDERS
        if borders[0, 0] > np.quantile(simulated := np.diag(borders)[2:], unusual):
            # The rest of the score is taken to vary as the model says.
            borders[0, 0] += 1 - simulated.mean()
            found.append(Widening(_factor(borders), "regions"))
        return max(found, key=lambda widening: widening.factor)


def _factor(covariance: Floats) -> float:
    """The interval holds every slope that look-alikes would not reject, as in Fieller's method.

    If the true slope lay d sds from the estimate, the leftover's score would be residual + d step, and look-alikes
    would get z statistics of variance (c + 2 b d + a d^2). Solving d^2 = CRITICAL_Z^2 times that keeps the test honest
    where the exposure is one of few such patterns, and fitting it has hidden much of the leftover.
    """
    a, b, c = covariance[1, 1], covariance[0, 1], max(covariance[0, 0], 0.0)
    flat = 1 - CRITICAL_Z**2 * np.clip(a, 0.0, LARGEST_OWN_SHARE)
    return float(np.sqrt((CRITICAL_Z * b) ** 2 + flat * c) / flat)
