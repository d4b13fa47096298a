"""One outcome against its exposures, and the Bayesian model that every method builds on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcar.arrays import Bools, Floats, Ints
from distcar.data.assembly.periods import Periods
from distcar.data.reading.ids import Ids
from distcar.graph import Graph, Points
from distcar.models.erf.cells import Cells
from distcar.models.erf.exposures import Exposure, Modifier
from distcar.models.erf.function import CURVE_POINTS, ResponseFunction
from distcar.models.erf.trends import shared_trends
from distcar.models.parts.area_effects import AreaEffects
from distcar.models.parts.covariates import Covariates, coefficient_sd
from distcar.models.parts.outcome import Outcome
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.model import LatentModel
from distcar.posterior.result import Posterior
from distcar.posterior.terms import Penalised, Slopes
from distcar.spec.erf import Shape


@dataclass(frozen=True, eq=False)
class Problem:
    ids: Ids
    outcome: Outcome
    exposures: tuple[Exposure, ...]
    shape: Shape
    modifier: Modifier | None
    confounders: Covariates
    linear: Slopes
    effects: AreaEffects
    points: Points | None
    notes: tuple[str, ...]
    periods: Periods | None = None
    # Whether a panel's model takes out the trend that its areas' exposures share.
    detrended: bool = True

    @property
    def likelihood(self) -> Likelihood:
        return self.outcome.likelihood

    @property
    def graph(self) -> Graph:
        assert self.effects.graph is not None
        return self.effects.graph

    @property
    def live(self) -> Bools:
        """The areas that tell something about the outcome."""
        return self.likelihood.informative

    @cached_property
    def cells(self) -> Cells | None:
        return None if self.effects.panel is None else Cells(self.effects.panel, self.live)

    @property
    def groups(self) -> Ints | None:
        """Rows that a forest must keep together: in a panel, each area's."""
        return None if self.effects.panel is None else self.effects.areas

    @property
    def row_keys(self) -> dict[str, Ids]:
        """The first columns of a table that has a row for each of the study's."""
        return {"id": self.ids} | ({} if self.periods is None else {"period": self.periods.names[self.periods.of_row]})

    @cached_property
    def shared_trends(self) -> Slopes | None:
        return None if self.cells is None else shared_trends(self.cells, self.functions, self.linear.matrix)

    @property
    def trends(self) -> tuple[Slopes, ...]:
        """Those in the model."""
        return (self.shared_trends,) if self.shared_trends and self.detrended else ()

    @cached_property
    def exposed(self) -> Bools:
        """The areas that have every exposure and the modifier, and so get a risk."""
        return np.all([part.known for part in (*self.exposures, self.modifier) if part is not None], axis=0)

    @cached_property
    def functions(self) -> list[ResponseFunction]:
        priors, unit = self.effects.priors, self.likelihood.unit
        return [ResponseFunction(x, self.shape, self.modifier, self.exposed, priors, unit) for x in self.exposures]

    @property
    def exposure_matrix(self) -> Floats:
        """What the confounders should not be able to stand in for: a column for each exposure, then any bands."""
        bands = [function.columns for function in self.functions if function.exposure.categories]
        own = [
            function.columns[:, 0] if function.exposure.is_text else function.exposure.values
            for function in self.functions
        ]
        others = [columns[:, 1:] if x.is_text else columns for x, columns in zip(self.exposures, bands, strict=False)]
        return np.column_stack([*own, *others])

    @property
    def curves(self) -> list[Penalised]:
        return [function.curve_term for function in self.functions if function.curve_term is not None]

    @cached_property
    def model(self) -> LatentModel:
        """The outcome, with the exposure-response functions, the linear confounders and the areas' effects."""
        effects, slopes = self.effects, (function.slope_term for function in self.functions)
        terms = (*effects.random_effects, *slopes, self.linear, *self.trends, *self.curves, *effects.component_levels)
        return LatentModel(self.likelihood, terms, intercept_sd=coefficient_sd(effects.priors, "intercept"))

    def grid(self, index: int, points: int = CURVE_POINTS) -> Floats:
        return self.functions[index].grid(points)

    def curve_rows(self, index: int, values: Floats, posterior: Posterior) -> Floats:
        """Rows that turn the coefficients into g(value) - g(reference), in the first subgroup if there are any."""
        return self.functions[index].rows(values, posterior)

    def centred_curves(self, posterior: Posterior) -> Floats:
        """Each exposure's g in each area that informs the fit, less its mean: a column for each exposure."""
        curves = [
            function.rows(function.exposure.values[self.live], posterior, function.area_subgroups[self.live])
            @ posterior.coefficients
            for function in self.functions
        ]
        return np.column_stack(curves) - np.mean(curves, axis=1)
