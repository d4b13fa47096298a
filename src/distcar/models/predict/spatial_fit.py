"""A fitted Gaussian spatial model, reduced to what predicting needs. A saved model holds this of its posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from distcar.archive import retired, storable
from distcar.arrays import Bools, Floats, Ints
from distcar.data.names import counted
from distcar.data.reading.ids import Ids, match_ids
from distcar.errors import some_of
from distcar.models.predict.forecast import or_marginal
from distcar.models.predict.neighbourhood import Neighbourhood
from distcar.models.predict.sample import Areas

FieldKind = Literal["leroux", "sar"]


@storable("random-effect")
@dataclass(frozen=True)
class RandomEffect:
    """On each of its nodes: the posterior mean, the variance, and joint draws."""

    mean: Floats
    variance: Floats
    draws: Floats

    def take(self, nodes: Ints) -> "RandomEffect":
        return RandomEffect(self.mean[nodes], self.variance[nodes], self.draws[nodes])


@storable("region-levels")
@dataclass(frozen=True)
class RegionLevels:
    """`of_training` is each training area's place among `names`."""

    names: Ids
    of_training: Ints
    effect: RandomEffect

    def of(self, labels: Ids, prior_variance: float) -> tuple[RandomEffect, Floats]:
        """Each area's level, and the further variance of one in a region that the fit never saw."""
        places = match_ids(labels, self.names).positions
        found, seen = self.effect.take(places), places >= 0
        return RandomEffect(
            found.mean * seen, found.variance * seen, found.draws * seen[:, None]
        ), ~seen * prior_variance

    def cautions(self, labels: Ids, ids: Ids) -> list[str]:
        unseen = match_ids(labels, self.names).positions < 0
        if not unseen.any():
            return []
        regions = pd.unique(labels[unseen])
        return [
            f"No training area is in {counted(len(regions), 'region')} ({some_of(regions)}), so the level of an "
            f"average region stood in for {unseen.sum():,} of the areas to predict ({some_of(ids[unseen])}). Within a "
            "region their errors will lean the same way. Check the spelling, or fit with some values from there."
        ]


@storable("spatial-predictor")
@dataclass(frozen=True)
class SpatialFit:
    """Fields are about (target - `centre`) / `unit`; the methods speak in the target's own units.

    `nodes` has each hyperparameter's natural value for each of `weights`, and `mode` its linked value at the mode.
    `left_out` is each training area's mean and variance, given all the others.
    """

    kind: FieldKind
    neighbourhood: Neighbourhood
    centre: float
    unit: float
    coefficients: Floats
    covariance: Floats
    drawn_coefficients: Floats
    drawn_rho: Floats
    field: RandomEffect
    left_out: tuple[Floats, Floats]
    nodes: dict[str, Floats]
    weights: Floats
    mode: dict[str, float]
    regions: RegionLevels | None = None
    parameters: pd.DataFrame | None = None
    cautions: tuple[str, ...] = ()

    @property
    def effect(self) -> Floats:
        """The posterior mean of the spatial effect, and of any region's level, in the training areas."""
        levels = 0.0 if self.regions is None else self.regions.effect.mean[self.regions.of_training]
        return self.unit * (self.field.mean[self.neighbourhood.nodes] + levels)

    @property
    def slopes(self) -> Floats:
        return self.unit * self.coefficients[1:]

    def hyperparameters(self) -> dict[str, float]:
        """Posterior means."""
        return {name: float(self.weights @ at) * (1 if name == "rho" else self.unit) for name, at in self.nodes.items()}

    def held_out(self, target: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of each training area's target, given all the others."""
        around, (mean, variance) = self.neighbourhood, self.left_out
        variance = self._bounded(variance, cut_off=around.company(around.nodes) == 1)
        return or_marginal(self.centre + self.unit * mean, self.unit**2 * variance, target)

    def predict(self, areas: Areas, linear: Floats, offset: Floats | None = None) -> tuple[Floats, Floats]:
        """The mean and the whole variance of the target, the noise included (MacBride, Davies and Lee, equation 3)."""
        around, design = self.neighbourhood, np.column_stack([np.ones(len(areas)), linear])
        trend_variance = np.einsum("ij,ij->i", design @ self.covariance, design)
        parts = [RandomEffect(design @ self.coefficients, trend_variance, design @ self.drawn_coefficients)]
        mean, variance = np.empty(len(areas)), np.full(len(areas), self._mean_square("noise_sd"))
        if self.regions is not None:
            assert areas.regions is not None
            levels, unseen = self.regions.of(areas.regions, self._mean_square("region_sd"))
            parts, variance = [*parts, levels], variance + unseen
        inside, outside = (np.flatnonzero(((areas.nodes >= 0) & around.given) == flag) for flag in (True, False))
        if len(inside):
            mean[inside], doubt = _total([*(part.take(inside) for part in parts), self.field.take(areas.nodes[inside])])
            variance[inside] = self._bounded(variance[inside] + doubt, cut_off=around.company(areas.nodes[inside]) == 0)
        if len(outside):
            assert around.points is not None and areas.points is not None
            nearest = around.nodes[around.points.nearest(areas.points.take(outside), around.neighbours)[0]]
            mean[outside], doubt = self._beside(nearest, [part.take(outside) for part in parts])
            variance[outside] += doubt
        return (self.centre if offset is None else offset) + self.unit * mean, self.unit**2 * variance

    def _mean_square(self, name: str) -> float:
        return float(self.weights @ self.nodes[name] ** 2)

    def _beside(self, neighbours: Ints, parts: list[RandomEffect]) -> tuple[Floats, Floats]:
        """The mean and variance in areas outside the graph, each hung on a row of its areas.

        The variance adds the area's own spatial effect and the uncertainty in the fit. Only the last, usually the
        smaller, comes from the draws: 200 leave about 1% of error in an interval's width.
        """
        size, count = neighbours.shape
        content = np.ones(neighbours.size), neighbours.ravel(), count * np.arange(size + 1)
        links = sparse.csr_array(content, shape=(size, len(self.field.mean)))

        def divisor(rho: Floats) -> Floats:
            return rho * count + 1 - rho if self.kind == "leroux" else np.full_like(rho, count)

        rho, sd = self.nodes["rho"], self.nodes["spatial_sd"]
        mean = sum((part.mean for part in parts), self.weights @ (rho / divisor(rho)) * (links @ self.field.mean))
        pulled = self.drawn_rho / divisor(self.drawn_rho) * (links @ self.field.draws)
        uncertainty = np.mean((sum((part.draws for part in parts), pulled) - mean[:, None]) ** 2, axis=1)
        return mean, uncertainty + self.weights @ (sd**2 / divisor(rho) if self.kind == "leroux" else sd**2)

    def _bounded(self, variance: Floats, cut_off: Bools) -> Floats:
        """An area with no path to any data is taken as one drawn at random from the map.

        Its prior variance, which grows without limit as rho nears 1, would otherwise swamp the log back-transform.
        """
        anywhere = (self.effect / self.unit).var() + np.median(self.left_out[1])
        return np.where(cut_off, np.minimum(variance, anywhere), variance)


def _total(parts: list[RandomEffect]) -> tuple[Floats, Floats]:
    """The mean and variance of a sum. Each part's variance is exact, and their correlations come from the draws."""
    scaled = []
    for part in parts:
        away = part.draws - part.mean[:, None]
        scaled.append(away * np.sqrt(part.variance / np.maximum(np.sum(away**2, axis=1), 1e-300))[:, None])
    return np.sum([part.mean for part in parts], axis=0), np.sum(np.sum(scaled, axis=0) ** 2, axis=1)


@retired("spatial-fit")
def _from_whole_posterior(
    posterior: Mapping[str, Any], kind: FieldKind, neighbourhood: Neighbourhood, centre: float, unit: float
) -> SpatialFit:
    """Format 1 kept the engine's own result."""
    names, draws, areas = posterior["hyperparameter_names"], posterior["draws"], posterior["areas"]
    mean, variance = (moment[neighbourhood.nodes] for moment in areas["held_out"])
    return SpatialFit(
        *(kind, neighbourhood, centre, unit, posterior["coefficients"], posterior["covariance"]),
        drawn_coefficients=draws["coefficients"],
        drawn_rho=draws["hyperparameters"][names.index("rho")],
        field=RandomEffect(posterior["field_mean"], areas["field_variance"], draws["field"]),
        left_out=(mean, variance),
        nodes={
            name: expit(at) if name == "rho" else np.exp(at)
            for name, at in zip(names, posterior["nodes"].T, strict=True)
        },
        weights=posterior["weights"],
        mode=dict(zip(names, posterior["start"]["hyperparameters"].tolist(), strict=True)),
    )
