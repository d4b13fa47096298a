"""One outcome against its exposures, and the Bayesian model that every method builds on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcar.arrays import Bools, Floats
from distcar.data.reading.ids import Ids
from distcar.graph import Graph
from distcar.models.erf.exposures import Exposure
from distcar.models.parts.area_effects import AreaEffects
from distcar.models.parts.covariates import Covariates, coefficient_sd
from distcar.models.parts.outcome import Outcome
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.model import LatentModel
from distcar.posterior.random_walk import RandomWalk
from distcar.posterior.result import Posterior
from distcar.posterior.terms import Berkson, Penalised, Slopes, Term
from distcar.spec.erf import Shape
from distcar.spec.priors import Prior

SMOOTH_PRIOR = Prior("pc", (1.0, 0.01))
FIRST_SMOOTH_SD = 0.03
CURVE_POINTS = 100


@dataclass(frozen=True, eq=False)
class Problem:
    """An exposure x has the term `slope(x)` in `model`, and with a smooth shape also `smooth(x)`."""

    ids: Ids
    outcome: Outcome
    exposures: tuple[Exposure, ...]
    shape: Shape
    confounders: Covariates
    linear: Slopes
    effects: AreaEffects
    notes: tuple[str, ...]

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
    def slopes(self) -> list[Term]:
        sd = coefficient_sd(self.effects.priors, "coefficient")
        return [
            Slopes(f"slope({x.name})", x.values[:, None], (x.name,), sd)
            if x.error_sd is None
            else Berkson(f"slope({x.name})", x.values, x.name, x.error_sd, sd)
            for x in self.exposures
        ]

    @cached_property
    def curves(self) -> list[Penalised]:
        unit = self.likelihood.unit
        prior = self.effects.priors.get("smooth", SMOOTH_PRIOR.in_units_of(unit))
        return [
            Penalised(f"smooth({x.name})", walk.basis(x.values), FIRST_SMOOTH_SD * unit, prior)
            for walk, x in zip(self._walks, self.exposures, strict=False)
        ]

    @cached_property
    def model(self) -> LatentModel:
        """The outcome, with the exposure-response functions, the linear confounders and the areas' effects."""
        effects = self.effects
        terms = (*effects.random_effects, *self.slopes, self.linear, *self.curves, *effects.component_levels)
        return LatentModel(self.likelihood, terms, intercept_sd=coefficient_sd(effects.priors, "intercept"))

    def grid(self, index: int, points: int = CURVE_POINTS) -> Floats:
        values = self.exposures[index].values[self.exposed]
        return np.linspace(values.min(), values.max(), points)

    def curve_rows(self, index: int, values: Floats, posterior: Posterior) -> Floats:
        """Rows that turn the coefficients into g(value) - g(lowest exposure)."""
        values = np.r_[self.grid(index)[0], values]
        by_term = {self.slopes[index].name: values[:, None]}
        if self._walks:
            by_term[self.curves[index].name] = self._walks[index].basis(values)
        rows = posterior.rows(by_term)
        return rows[1:] - rows[0]

    def centred_curves(self, posterior: Posterior) -> Floats:
        """Each exposure's g in each area that informs the fit, less its mean: a column for each exposure."""
        curves = [
            self.curve_rows(index, exposure.values[self.live], posterior) @ posterior.coefficients
            for index, exposure in enumerate(self.exposures)
        ]
        return np.column_stack(curves) - np.mean(curves, axis=1)
