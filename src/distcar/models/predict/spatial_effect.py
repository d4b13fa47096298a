"""The Gaussian model with a spatial effect that `car`, `car-forest` and `auto` share.

    target = offset + intercept + linear terms + spatial effect + noise

The spatial effect is phi of MacBride, Davies and Lee, equation 2, under the Leroux prior or the SAR prior.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from distcar.archive import storable
from distcar.arrays import Bools, Floats, Ints
from distcar.compute import Compute
from distcar.data.assembly.geography import DEFAULT_NEIGHBOURS
from distcar.errors import InputError
from distcar.graph import Graph, Points, nearest_graph
from distcar.models.parts.engines import fit_posterior
from distcar.models.predict.forecast import or_marginal
from distcar.models.predict.sample import Areas, Sample, Training
from distcar.posterior.extend import predict_new, predict_within
from distcar.posterior.model import Gaussian, LatentModel, Leroux, Linear, Sar
from distcar.posterior.result import FitOptions, Posterior, Start
from distcar.spec.base import Engine

FieldKind = Literal["leroux", "sar"]

# The paper's priors were set for log prices, whose sd is about this. Any target is rescaled to it, so that the
# results do not depend on its units.
TARGET_SD = 0.5
DRAWS = 200
# Enough for the small part that the draws play in a back-transformed point prediction.
QUICK_DRAWS = 20
POSTERIOR_ROLE = 103


@storable("neighbourhood")
@dataclass(frozen=True)
class Neighbourhood:
    """The graph that the effect lives on, and where the training areas are in it.

    A graph that was `given` holds the areas with no target too. Otherwise it links the training areas to their
    nearest, and an area to predict hangs on its `neighbours` nearest training areas.
    """

    adjacency: sparse.csr_array
    nodes: Ints
    points: Points | None
    neighbours: int
    given: bool

    @classmethod
    def of(cls, training: Training, neighbours: int | None) -> "Neighbourhood":
        points, count = training.areas.points, min(neighbours or DEFAULT_NEIGHBOURS, len(training) - 1)
        if training.graph is not None:
            return cls(training.graph.adjacency, training.areas.nodes, points, count, given=True)
        assert points is not None
        return cls(nearest_graph(points, count).adjacency, np.arange(len(training)), points, count, given=False)

    def company(self, nodes: Ints) -> Ints:
        """How many training areas are in each node's connected component."""
        components = Graph(self.adjacency).components
        return np.bincount(components[self.nodes], minlength=components.max() + 1)[components[nodes]]

    def spread(self, values: Floats, elsewhere: Floats | float) -> Floats:
        """The training areas' values laid over the whole graph."""
        whole = np.full((self.adjacency.shape[0], *values.shape[1:]), elsewhere)
        whole[self.nodes] = values
        return whole


def check_neighbours(sample: Sample, neighbours: int | None) -> None:
    if sample.graph is not None or sample.points is None:
        return
    if neighbours is not None and neighbours >= len(sample):
        raise InputError(f"{len(sample):,} areas have a target: too few for {neighbours:,} neighbours each.")
    if not np.ptp(sample.points.xy, axis=0).any():
        raise InputError("Every area with a target is at the same point. Check --coords.")


@storable("spatial-fit")
@dataclass(frozen=True)
class SpatialFit:
    """`posterior` is for (target - `centre`) / `unit`; the methods speak in the target's own units."""

    posterior: Posterior
    kind: FieldKind
    neighbourhood: Neighbourhood
    centre: float
    unit: float

    @property
    def effect(self) -> Floats:
        """The posterior mean of the spatial effect in the training areas."""
        return self.unit * self.posterior.field_mean[self.neighbourhood.nodes]

    @property
    def slopes(self) -> Floats:
        return self.unit * self.posterior.coefficients[1:]

    def held_out(self, target: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of each training area's target, given all the others."""
        around = self.neighbourhood
        mean, variance = self._left_out
        variance = self._bounded(variance, cut_off=around.company(around.nodes) == 1)
        return or_marginal(self.centre + self.unit * mean, self.unit**2 * variance, target)

    def predict(self, areas: Areas, linear: Floats, offset: Floats | None = None) -> tuple[Floats, Floats]:
        """The mean and the whole variance of the target, the noise included (equation 3)."""
        around = self.neighbourhood
        inside = (areas.nodes >= 0) & around.given
        mean, variance = np.empty(len(areas)), np.empty(len(areas))
        if inside.any():
            mean[inside], variance[inside] = predict_within(self.posterior, areas.nodes[inside], linear[inside])
            variance[inside] = self._bounded(variance[inside], cut_off=around.company(areas.nodes[inside]) == 0)
        if not inside.all():
            assert around.points is not None and areas.points is not None
            nearest = around.nodes[around.points.nearest(areas.points.take(~inside), around.neighbours)[0]]
            mean[~inside], variance[~inside] = predict_new(self.posterior, self.kind, nearest, linear[~inside])
        return (self.centre if offset is None else offset) + self.unit * mean, self.unit**2 * variance

    @property
    def _left_out(self) -> tuple[Floats, Floats]:
        assert self.posterior.areas is not None and self.posterior.areas.held_out is not None
        mean, variance = self.posterior.areas.held_out
        return mean[self.neighbourhood.nodes], variance[self.neighbourhood.nodes]

    def _bounded(self, variance: Floats, cut_off: Bools) -> Floats:
        """An area with no path to any data is taken as one drawn at random from the map.

        Its prior variance, which grows without limit as rho nears 1, would otherwise swamp the log back-transform.
        """
        anywhere = self.posterior.field_mean[self.neighbourhood.nodes].var() + np.median(self._left_out[1])
        return np.where(cut_off, np.minimum(variance, anywhere), variance)

    def parameters(self, level: float, *, with_offset: bool = False) -> pd.DataFrame:
        table = pd.DataFrame(self.posterior.parameters(level), columns=["name", "mean", "sd", "lower", "upper"])
        is_rho = np.arange(len(table)) == len(self.posterior.names) + self.posterior.hyperparameter_names.index("rho")
        table.loc[~is_rho, ["mean", "sd", "lower", "upper"]] *= self.unit
        table.loc[0, ["mean", "lower", "upper"]] += 0.0 if with_offset else self.centre
        return table

    def hyperparameters(self) -> dict[str, float]:
        """Posterior means of noise_sd, spatial_sd and rho."""
        found = self.posterior
        means = {name: float(found.weights @ found.hyperparameter(name)) for name in found.hyperparameter_names}
        return {name: mean if name == "rho" else self.unit * mean for name, mean in means.items()}

    def cautions(self) -> tuple[str, ...]:
        chains = self.posterior.chains
        if chains is None or (chains.r_hat.max() <= 1.05 and not chains.diverging.any()):
            return ()
        return (
            f"The PyMC chains have not settled (largest R-hat {chains.r_hat.max():.2f}, {int(chains.diverging.sum())} "
            "divergences), so do not rely on these intervals. Use --engine laplace.",
        )


@dataclass(frozen=True)
class SpatialModel:
    """All of the model that stays the same from one offset to the next. A `slope_sd` of NaN is a vague prior."""

    target: Floats
    linear: Floats
    names: tuple[str, ...]
    neighbourhood: Neighbourhood
    kind: FieldKind
    seed: int
    engine: Engine = "laplace"
    slope_sd: float = np.nan

    def fit(
        self, compute: Compute, *, offset: Floats | None = None, start: Start | None = None, final: bool = True
    ) -> SpatialFit:
        """A `final` fit integrates over the variances; any other takes them at their mode."""
        around, centre, unit = (
            self.neighbourhood,
            float(self.target.mean()),
            float(self.target.std() / TARGET_SD) or 1.0,
        )
        model = LatentModel(
            likelihood=Gaussian(around.spread((self.target - centre) / unit, np.nan)),
            field=(Leroux if self.kind == "leroux" else Sar)(around.adjacency),
            offset=0.0 if offset is None else around.spread((offset - centre) / unit, 0.0),
            linear=Linear(around.spread(self.linear, self.linear.mean(axis=0)), self.names, self.slope_sd)
            if self.names
            else None,
        )
        options = FitOptions(
            start=start,
            effort="full" if final else "mode",
            draws=DRAWS if final else QUICK_DRAWS,
            seed=(self.seed, POSTERIOR_ROLE),
            areas=True,
        )
        return SpatialFit(fit_posterior(compute, model, options, engine=self.engine), self.kind, around, centre, unit)
