"""One outcome against its exposures, and the Bayesian model that every method builds on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcar.arrays import Bools, Floats
from distcar.data.reading.ids import Ids
from distcar.graph import Graph
from distcar.models.parts.covariates import Confounders, Exposure
from distcar.models.parts.outcome import informative
from distcar.posterior.model import Bym2, LatentModel, Leroux, Linear, Noisy, Penalised, Poisson
from distcar.posterior.random_walk import RandomWalk
from distcar.spec.erf import Shape, Spatial
from distcar.spec.priors import Prior

SMOOTH_PRIOR = Prior("pc", (1.0, 0.01))
FIRST_SMOOTH_SD = 0.03
# A confounder's slope has a prior sd of this many log risks over its range. It matters only for a category with no
# cases, whose slope would otherwise run to minus infinity.
CONFOUNDER_PRIOR_SD = 10.0
CURVE_POINTS = 100
# Each component's level costs a dense column, and the smallest components have no sway.
MOST_LEVELS = 40


@dataclass(frozen=True, eq=False)
class Problem:
    """The coefficients of `model` come in the order: intercept, exposures, linear confounders, each exposure's
    curve, the components' levels, a method's own terms. With Berkson error the exposures move to the end."""

    ids: Ids
    outcome: str
    likelihood: Poisson
    exposures: tuple[Exposure, ...]
    shape: Shape
    confounders: Confounders
    linear: Floats
    linear_names: tuple[str, ...]
    graph: Graph
    spatial: Spatial
    priors: Mapping[str, Prior]
    notes: tuple[str, ...]

    @cached_property
    def live(self) -> Bools:
        """The areas that tell something about the outcome."""
        return informative(self.likelihood)

    @property
    def exposed(self) -> Bools:
        """The areas that have every exposure, and so get a risk."""
        return np.all([exposure.known for exposure in self.exposures], axis=0)

    @property
    def exposure_matrix(self) -> Floats:
        return np.column_stack([exposure.values for exposure in self.exposures])

    @cached_property
    def _walks(self) -> list[RandomWalk]:
        if self.shape != "smooth":
            return []
        return [RandomWalk.over(exposure.values[self.exposed]) for exposure in self.exposures]

    @cached_property
    def model(self) -> LatentModel:
        """Poisson counts with the exposure-response functions, the linear confounders and the spatial effect."""
        chosen = {f"{name}_prior": self.priors[name] for name in ("sd", "rho") if name in self.priors}
        field = replace((Bym2 if self.spatial == "bym2" else Leroux)(self.graph.adjacency), **chosen)
        intercept_sd, slope_sd = (
            self.priors[name].parameters[1] if name in self.priors else np.nan for name in ("intercept", "coefficient")
        )
        noisy = tuple(Noisy(x.values, x.name, x.error_sd, slope_sd) for x in self.exposures if x.error_sd is not None)
        exact = [x for x in self.exposures if x.error_sd is None]
        confounder_sds = np.where(np.isnan(slope_sd), CONFOUNDER_PRIOR_SD / np.ptp(self.linear, axis=0), slope_sd)
        linear = Linear(
            np.column_stack([*(x.values for x in exact), self.linear]),
            (*(x.name for x in exact), *self.linear_names),
            np.r_[np.full(len(exact), slope_sd), confounder_sds],
        )
        prior = self.priors.get("smooth", SMOOTH_PRIOR)
        curves = [
            Penalised(basis, f"smooth({x.name})", FIRST_SMOOTH_SD, prior)
            for basis, x in zip(self.curve_bases, self.exposures, strict=False)
        ]
        penalised = (*curves, *self._component_levels())
        return LatentModel(self.likelihood, field, 0.0, linear, penalised, noisy, intercept_sd=intercept_sd)

    @property
    def curve_bases(self) -> list[Floats]:
        return [walk.basis(x.values) for walk, x in zip(self._walks, self.exposures, strict=False)]

    def _component_levels(self) -> list[Penalised]:
        """A level for each connected component, as variable as the spatial effect.

        BYM2 sums to zero in each. With no level of its own, any difference in risk between the two banks of a
        river would be credited to the exposure, with an interval far too narrow.
        """
        labels = self.graph.components
        sizes = np.bincount(labels)
        largest = [label for label in np.argsort(-sizes, kind="stable")[:MOST_LEVELS] if sizes[label] > 1]
        if self.spatial != "bym2" or len(largest) < 2:
            return []
        return [Penalised((labels[:, None] == largest).astype(float), "component", None)]

    def slope_at(self, index: int, width: int) -> int:
        """Where an exposure's slope is among `width` coefficients."""
        return width - len(self.exposures) + index if self.shape == "berkson" else 1 + index

    def grid(self, index: int, points: int = CURVE_POINTS) -> Floats:
        values = self.exposures[index].values[self.exposed]
        return np.linspace(values.min(), values.max(), points)

    def curve_rows(self, index: int, values: Floats, width: int) -> Floats:
        """Rows that turn the coefficients into g(value) - g(lowest exposure)."""
        values = np.r_[self.grid(index)[0], values]
        rows = np.zeros((len(values), width))
        rows[:, self.slope_at(index, width)] = values
        if self._walks:
            first = 1 + len(self.exposures) + len(self.linear_names)
            first += sum(walk.modes.shape[1] for walk in self._walks[:index])
            basis = self._walks[index].basis(values)
            rows[:, first : first + basis.shape[1]] = basis
        return rows[1:] - rows[0]

    def centred_curves(self, coefficients: Floats) -> Floats:
        """Each exposure's g in each area that informs the fit, less its mean: a column for each exposure."""
        curves = [
            self.curve_rows(index, exposure.values[self.live], len(coefficients)) @ coefficients
            for index, exposure in enumerate(self.exposures)
        ]
        return np.column_stack(curves) - np.mean(curves, axis=1)

    @cached_property
    def centred_terms(self) -> Floats:
        """The columns of `model` after the intercept, centred, so that shifting one changes nothing."""
        model = self.model
        assert model.linear is not None
        columns = np.column_stack(
            [model.linear.matrix, *(term.basis for term in model.penalised), *(term.values for term in model.noisy)]
        )
        return columns - columns[self.live].mean(axis=0)
