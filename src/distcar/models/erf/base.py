"""What the exposure-response estimators share: their settings, the checks of the input, and the results."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from pydantic import PositiveFloat

from distcar.compute import Compute, one_blas_thread
from distcar.data.assembly.study import Study
from distcar.data.preparation.features import independent_columns
from distcar.errors import InputError, some_of
from distcar.graph import Graph
from distcar.models.erf.exposures import Exposure, read_exposure
from distcar.models.erf.problem import Problem
from distcar.models.erf.tables import Estimate, tabulate
from distcar.models.parts.aggregates import draws_for
from distcar.models.parts.covariates import Covariates, read_covariates
from distcar.models.parts.outcome_estimator import OutcomeEstimator, listed
from distcar.models.parts.outcome_fit import OutcomeFit
from distcar.posterior.conditional import PREDICTOR
from distcar.posterior.model import LatentModel
from distcar.posterior.result import Posterior, Start
from distcar.spec.erf import Shape, check_error_settings
from distcar.spec.outcome import one_each


@dataclass(kw_only=True, eq=False, repr=False)
class ErfEstimator(OutcomeEstimator[Problem]):
    """Settings are named as the flags of `distcar erf`. Several exposures go into one model.

    After `fit`, the results are the data frames `effects_`, `erf_`, `risks_`, `parameters_`, `fit_`, `iterations_`
    and `importance_`, and with `region` also `regions_`. They have the columns of the command's files.
    """

    name: ClassVar[str]
    # Whether the confounders that could have any effect get a slope in the Bayesian model.
    slopes_for_all: ClassVar[bool] = False

    exposure: str | Sequence[str]
    confounders: str | Sequence[str] = ()
    linear: str | Sequence[str] = ()
    shape: Shape = "linear"
    increment: PositiveFloat | Sequence[PositiveFloat] = 1.0
    error_sd: PositiveFloat | Sequence[PositiveFloat] | None = None
    measured: str | Sequence[str] | None = None
    threshold: PositiveFloat = 1.0

    def estimate(self, problem: Problem, compute: Compute) -> Estimate:
        """The method itself."""
        raise NotImplementedError

    def summary(self) -> str:
        tables, rises = self.result_.tables, pd.DataFrame(self.result_.diagnostics["rises"])
        measure, outcome = tables["erf"].iloc[0][["measure", "outcome"]]
        heading = (
            f"{self.name}: the {measure} of {outcome} for a rise in exposure, with its {100 * self.level:g}% interval"
        )
        return self._summary(heading, rises, *(tables[name].drop(columns="exposure") for name in ("parameters", "fit")))

    def pose(self, study: Study, confounders: Covariates | None = None, graph: Graph | None = None) -> Problem:
        """A job reads the confounders and the graph once, for all its models."""
        exposures = self._read_exposures(study)
        confounders = confounders or read_covariates(study, listed(self.confounders), listed(self.linear), "confounder")
        _check_roles(study.column(self.outcome, "outcome"), [x.name for x in exposures], confounders.given)
        outcome = self._read_outcome(study, usable=np.all([exposure.known for exposure in exposures], axis=0))
        live = outcome.likelihood.informative
        _check_separable(exposures, confounders, live)
        linear, dropped = confounders.slopes(
            outcome, self._priors, all_of_them=self.slopes_for_all, others=len(exposures)
        )
        effects, unused = self._area_effects(study, graph or study.geography.neighbourhood(self.neighbours), outcome)
        notes = (*outcome.notes, *confounders.notes, *dropped, *(note for x in exposures for note in x.notes), *unused)
        return Problem(study.ids, outcome, exposures, self.shape, confounders, linear, effects, notes)

    def solve(self, problem: Problem, compute: Compute) -> OutcomeFit:
        with one_blas_thread():
            estimate = self.estimate(problem, compute)
            return tabulate(problem, estimate, self.name, level=self.level, threshold=self.threshold, seed=self.seed)

    def _read_exposures(self, study: Study) -> tuple[Exposure, ...]:
        names = listed(self.exposure)
        if not names:
            raise InputError("'exposure' is needed.")
        check_error_settings([self.shape], listed(self.error_sd), listed(self.measured))
        settings = [
            one_each(listed(getattr(self, setting)), setting, names, "exposure")
            for setting in ("increment", "error_sd", "measured")
        ]
        return tuple(
            read_exposure(study, name, shape=self.shape, increment=increment or 1.0, error_sd=sd, measured=measured)
            for name, increment, sd, measured in zip(names, *settings, strict=True)
        )

    def _posterior(self, compute: Compute, model: LatentModel, start: Start | None = None) -> Posterior:
        """The fit that is reported. Figures for regions need joint draws."""
        if self.region is None:
            return self._final_posterior(compute, model, start=start)
        return self._final_posterior(compute, model, start=start, draws=draws_for(model.size), drawn=(PREDICTOR,))


def _check_roles(outcome: str, exposures: list[str], confounders: tuple[str, ...]) -> None:
    if outcome in (*exposures, *confounders):
        raise InputError(f"'{outcome}' is the outcome, so it cannot also be an exposure or a confounder.")
    if both := [name for name in exposures if name in confounders]:
        raise InputError(
            f"{some_of(both)} is both an exposure and a confounder. To adjust exposures for each other, use --joint."
        )


def _check_separable(exposures: tuple[Exposure, ...], confounders: Covariates, live: np.ndarray) -> None:
    columns = [confounders.linear.matrix, confounders.flexible.matrix, *(exposure.values for exposure in exposures)]
    distinct = independent_columns(np.column_stack(columns)[live])[-len(exposures) :]
    for exposure, is_distinct in zip(exposures, distinct, strict=True):
        if not is_distinct:
            raise InputError(
                f"In the {live.sum():,} areas with an outcome, the exposure '{exposure.name}' is constant or a "
                "combination of the model's other columns, so its effect cannot be told from theirs. Leave one out."
            )
