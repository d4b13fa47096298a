"""What the exposure-response estimators share: their settings, the checks of the input, and the results."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

from distcar.compute import Compute, one_blas_thread
from distcar.data.assembly.study import Study, study_from_frame
from distcar.data.preparation.features import independent_columns
from distcar.errors import DistcarWarning, InputError, some_of
from distcar.graph import Graph
from distcar.models.erf.problem import Problem
from distcar.models.erf.tables import ErfFit, Estimate, tabulate
from distcar.models.parts.covariates import Confounders, Exposure, read_confounders, read_exposure
from distcar.models.parts.engines import Sampling, fit_posterior
from distcar.models.parts.estimator import Estimator
from distcar.models.parts.outcome import informative, read_outcome
from distcar.models.parts.settings import check_settings
from distcar.posterior.model import LatentModel
from distcar.posterior.result import FitOptions, Posterior, Start
from distcar.spec.base import Count, Engine
from distcar.spec.erf import Shape, Spatial, check_error_settings, one_each
from distcar.spec.priors import parse_priors

# First words of the seeds, so that no two uses of randomness share a stream.
TUNING, TREES, DRAWS, SAMPLER = range(4)


def listed(setting: Any) -> list[Any]:
    """A setting that may be one value, several or None, as a list."""
    if setting is None:
        return []
    return [setting] if isinstance(setting, str | int | float | np.number) else list(setting)


@dataclass(kw_only=True, eq=False, repr=False)
class ErfEstimator(Estimator):
    """Settings are named as the flags of `distcar erf`. Several exposures go into one model.

    After `fit`, the results are the data frames `effects_`, `erf_`, `risks_`, `parameters_`, `fit_`, `iterations_`
    and `importance_`, with the columns of the command's files.
    """

    name: ClassVar[str]
    # Whether the confounders that could have any effect get a slope in the Bayesian model.
    slopes_for_all: ClassVar[bool] = False

    outcome: str
    exposure: str | Sequence[str]
    expected: str | None = None
    population: str | None = None
    confounders: str | Sequence[str] = ()
    linear: str | Sequence[str] = ()
    shape: Shape = "linear"
    increment: PositiveFloat | Sequence[PositiveFloat] = 1.0
    censored_below: Count | None = None
    error_sd: PositiveFloat | Sequence[PositiveFloat] | None = None
    measured: str | Sequence[str] | None = None
    spatial: Spatial = "bym2"
    prior: str | Sequence[str] = ()
    threshold: PositiveFloat = 1.0
    id: str | None = None
    coords: Sequence[str] | None = None
    crs: Any = None
    graph: Any = None
    neighbours: Count | None = None
    engine: Engine = "laplace"
    chains: Annotated[int, Field(ge=2)] = 4
    draws: Annotated[int, Field(ge=100)] = 1000
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    seed: Annotated[int, Field(ge=0)] = 0

    def estimate(self, problem: Problem, compute: Compute) -> Estimate:
        """The method itself."""
        raise NotImplementedError

    def fit(self, X: pd.DataFrame, y: None = None, *, compute: Compute | None = None) -> Self:
        """Fit to a (Geo)DataFrame that holds the named columns."""
        check_settings(self)
        study = study_from_frame(X, id=self.id, coords=self.coords, crs=self.crs, graph=self.graph)
        problem = self.pose(study)
        self.result_ = self.solve(problem, compute or Compute())
        for name, table in self.result_.tables.items():
            setattr(self, f"{name}_", table)
        self.notes_ = (*study.notes, *problem.notes, *self.result_.warnings)
        for note in self.notes_:
            warnings.warn(note, DistcarWarning, stacklevel=2)
        return self

    def summary(self) -> str:
        tables = [self.result_.tables[name] for name in ("parameters", "fit")]
        shown = [table.drop(columns=["outcome", "exposure", "method", "shape"]) for table in tables]
        text = [table.to_string(index=False, float_format="{:.5g}".format) for table in shown]
        return "\n\n".join(["\n".join(self.result_.findings), *text, "\n".join(self.notes_)]).rstrip()

    def save_draws(self, path: str | Path) -> None:
        """With the pymc engine: write the chains as a netCDF file for `arviz.from_netcdf`."""
        self.result_.write_draws(Path(path))

    def pose(self, study: Study, confounders: Confounders | None = None, graph: Graph | None = None) -> Problem:
        """Check the settings against the study, fitting nothing. A job reads the confounders and graph once."""
        at_risk = self.expected or self.population
        if at_risk is None or (self.expected and self.population):
            raise InputError("Give either 'expected' (--expected) or 'population' (--population), and not both.")
        outcome = study.column(self.outcome, "outcome")
        exposures = self._read_exposures(study)
        confounders = confounders or read_confounders(study, listed(self.confounders), listed(self.linear))
        _check_roles(outcome, [exposure.name for exposure in exposures], confounders.given)
        likelihood, notes = read_outcome(
            study,
            outcome,
            study.column(at_risk, "expected count" if self.expected else "population"),
            is_population=self.expected is None,
            censored_below=self.censored_below,
            usable=np.all([exposure.known for exposure in exposures], axis=0),
        )
        live = informative(likelihood)
        _check_separable(exposures, confounders, live)
        linear, names, dropped = confounders.linear_terms(live, all_of_them=self.slopes_for_all)
        if len(names) + len(exposures) + 5 > live.sum():
            raise InputError(
                f"{live.sum()} areas with '{outcome}' are too few for {len(names)} confounders. Use fewer."
            )
        notes += [*confounders.notes, *dropped, *(note for exposure in exposures for note in exposure.notes)]
        return Problem(
            ids=study.ids,
            outcome=outcome,
            likelihood=likelihood,
            exposures=exposures,
            shape=self.shape,
            confounders=confounders,
            linear=linear,
            linear_names=names,
            graph=graph or study.geography.neighbourhood(self.neighbours),
            spatial=self.spatial,
            priors=parse_priors(listed(self.prior), self.spatial),
            notes=tuple(notes),
        )

    def solve(self, problem: Problem, compute: Compute) -> ErfFit:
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

    def _final_posterior(self, compute: Compute, model: LatentModel, start: Start | None = None) -> Posterior:
        options = FitOptions(start=start, seed=(self.seed, SAMPLER))
        compute.report("spatial model", 0, 1)
        sampling = Sampling(self.chains, self.draws)
        posterior = fit_posterior(compute, model, options, engine=self.engine, sampling=sampling)
        compute.report("spatial model", 1, 1)
        return posterior


def _check_roles(outcome: str, exposures: list[str], confounders: tuple[str, ...]) -> None:
    if outcome in (*exposures, *confounders):
        raise InputError(f"'{outcome}' is the outcome, so it cannot also be an exposure or a confounder.")
    if both := [name for name in exposures if name in confounders]:
        raise InputError(
            f"{some_of(both)} is both an exposure and a confounder. To adjust exposures for each other, use --joint."
        )


def _check_separable(exposures: tuple[Exposure, ...], confounders: Confounders, live: np.ndarray) -> None:
    columns = [confounders.linear.matrix, confounders.flexible.matrix, *(exposure.values for exposure in exposures)]
    distinct = independent_columns(np.column_stack(columns)[live])[-len(exposures) :]
    for exposure, is_distinct in zip(exposures, distinct, strict=True):
        if not is_distinct:
            raise InputError(
                f"In the {live.sum():,} areas with an outcome, the exposure '{exposure.name}' is constant or a "
                "combination of the model's other columns, so its effect cannot be told from theirs. Leave one out."
            )
