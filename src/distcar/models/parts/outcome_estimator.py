"""What the estimators of `estimate` and `erf` share: the settings of an outcome's model, and fitting to a frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field

from distcar.arrays import Bools
from distcar.compute import Compute
from distcar.data.assembly.study import Study, study_from_frame
from distcar.data.screening.checks import screen, unused_columns
from distcar.errors import InputError
from distcar.graph import Graph
from distcar.models.parts.area_effects import AreaEffects
from distcar.models.parts.engines import fit_posterior
from distcar.models.parts.estimator import Estimator
from distcar.models.parts.outcome import Outcome, read_outcome
from distcar.models.parts.outcome_fit import OutcomeFit
from distcar.models.parts.panel import DEFAULT_SPACE_TIME, read_panel
from distcar.models.parts.settings import check_settings
from distcar.notes import in_python_words, warn_in_python, without_columns
from distcar.posterior.likelihoods import FAMILIES
from distcar.posterior.model import LatentModel
from distcar.posterior.nuts import Sampling
from distcar.posterior.result import FitOptions, Posterior
from distcar.spec.base import Count, Engine, SpaceTime
from distcar.spec.outcome import SIZES, Family, Spatial, choose_likelihood
from distcar.spec.priors import Prior, parse_priors

# First words of the seeds, so that no two uses of randomness share a stream.
TUNING, TREES, DRAWS, SAMPLER, CHECKS, LOOK_ALIKES, FEATURES = range(7)
# A prior's name in --prior: the hyperparameters that it may be for.
PRIOR_TARGETS = {
    "sd": ("spatial_sd", "area_sd"),
    "rho": ("rho",),
    "period": ("period_sd",),
    "period_rho": ("period_rho",),
    "interaction": ("interaction_sd",),
    "region": ("region_sd",),
    "noise": ("noise_sd",),
    "overdispersion": ("overdispersion_sd",),
}


class Posed(Protocol):
    @property
    def notes(self) -> tuple[str, ...]: ...


P = TypeVar("P", bound=Posed)


def listed(setting: Any) -> list[Any]:
    """A setting that may be one value, several or None, as a list."""
    if setting is None:
        return []
    return [setting] if isinstance(setting, str | int | float | np.number) else list(setting)


@dataclass(kw_only=True, eq=False, repr=False)
class OutcomeEstimator(Estimator, Generic[P]):
    """Settings are named as the command's flags. After `fit`, each of the command's tables is an attribute."""

    default_space_time: ClassVar[SpaceTime] = DEFAULT_SPACE_TIME

    outcome: str
    expected: str | None = None
    population: str | None = None
    trials: str | None = None
    se: str | None = None
    variance: str | None = None
    family: Family | None = None
    censored_below: Count | None = None
    spatial: Spatial = "bym2"
    prior: str | Sequence[str] = ()
    id: str | None = None
    coords: Sequence[str] | None = None
    crs: Any = None
    graph: Any = None
    region: str | None = None
    keep: Sequence[Any] = ()
    period: str | None = None
    space_time: SpaceTime | None = None
    neighbours: Count | None = None
    engine: Engine = "laplace"
    chains: Annotated[int, Field(ge=2)] = 4
    draws: Annotated[int, Field(ge=100)] = 1000
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    seed: Annotated[int, Field(ge=0)] = 0

    def pose(self, study: Study) -> P:
        """Check the settings against the study, fitting nothing."""
        raise NotImplementedError

    def solve(self, problem: P, compute: Compute) -> OutcomeFit:
        raise NotImplementedError

    def fit(self, X: pd.DataFrame, y: None = None, *, compute: Compute | None = None) -> Self:
        """Fit to a (Geo)DataFrame that holds the named columns."""
        check_settings(self)
        if self.space_time is not None and self.period is None:
            raise InputError("space_time= is a model for areas by periods. Name the column of periods with period=.")
        study = study_from_frame(
            X,
            id=self.id,
            coords=self.coords,
            crs=self.crs,
            graph=self.graph,
            region=self.region,
            period=self.period,
            keep=self.keep,
        )
        problem = self.pose(study)
        cautions = screen(study, self.get_params())
        self.result_ = self.solve(problem, compute or Compute())
        for name, table in self.result_.tables.items():
            setattr(self, f"{name}_", table)
        said = without_columns([*study.notes, *problem.notes], unused_columns(study, self.get_params()))
        self.notes_ = tuple(map(in_python_words, (*said, *cautions, *self.result_.warnings)))
        warn_in_python(self.notes_, stacklevel=2)
        return self

    def save_draws(self, path: str | Path) -> None:
        """With the pymc engine: write the chains as a netCDF file for `arviz.from_netcdf`."""
        self.result_.write_draws(Path(path))

    def _summary(self, heading: str, *tables: pd.DataFrame) -> str:
        shown = (table.drop(columns=["outcome", "method", "shape", "measure"], errors="ignore") for table in tables)
        text = [table.to_string(index=False, float_format="{:.5g}".format) for table in shown if len(table)]
        return "\n\n".join([heading, *text, "\n".join(self.notes_)]).rstrip()

    @property
    def _priors(self) -> dict[str, Prior]:
        return parse_priors(listed(self.prior), self.spatial, self.space_time)

    def _read_outcome(self, study: Study, usable: Bools) -> Outcome:
        setting, family = choose_likelihood(self.get_params())
        size = None if setting is None else (setting, study.column(getattr(self, setting), SIZES[setting]))
        name = study.column(self.outcome, "outcome")
        return read_outcome(
            study, name, FAMILIES[family], size, censored_below=self.censored_below, priors=self._priors, usable=usable
        )

    def _area_effects(self, study: Study, graph: Graph | None, outcome: Outcome) -> tuple[AreaEffects, list[str]]:
        """The effects, and notes on the settings that they cannot honour."""
        regions = study.geography.regions
        panel, notes = read_panel(
            study, outcome.likelihood, self.space_time, self.default_space_time, has_places=graph is not None
        )
        effects = AreaEffects(graph, self.spatial, regions, outcome.likelihood, self._priors, panel=panel)
        model = LatentModel(outcome.likelihood, (*effects.random_effects, *effects.component_levels))
        present = {one.name for one in model.hyperparameters()}
        notes += [
            f"The prior for '{name}' had no effect: this model has no such parameter."
            for name in self._priors
            if name in PRIOR_TARGETS and not present & set(PRIOR_TARGETS[name])
        ]
        if regions is not None and "region_sd" not in present:
            notes.append(f"Regions get no levels, since '{regions.column}' has only one, or one for each area.")
        return effects, notes

    def _final_posterior(self, compute: Compute, model: LatentModel, **options: Any) -> Posterior:
        compute.report("spatial model", 0, 1)
        settings, sampling = FitOptions(seed=(self.seed, SAMPLER), **options), Sampling(self.chains, self.draws)
        posterior = fit_posterior(compute, model, settings, engine=self.engine, sampling=sampling)
        compute.report("spatial model", 1, 1)
        return posterior
