"""What every prediction model shares.

A model is a keyword-only dataclass of settings with two methods on arrays, `_fit` and `_predict`. This class does
the rest: data frames, checks, encoding, the logarithm, intervals, the summary and saving. It follows
scikit-learn's protocol without inheriting from it, because importing scikit-learn takes as long as a small job.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field

from distcar.archive import storable, using_contents, write_archive
from distcar.arrays import Floats, Ints
from distcar.compute import Compute, one_blas_thread
from distcar.data.preparation.features import Encoder
from distcar.data.reading.ids import as_ids
from distcar.errors import FitError, InputError, some_of
from distcar.models.parts.estimator import Estimator
from distcar.models.parts.settings import check_settings
from distcar.models.predict.forecast import Forecast, Prediction
from distcar.models.predict.frames import bounded_as_in, sample_to_fit, sample_to_predict
from distcar.models.predict.limits import ceiling_of, within_range
from distcar.models.predict.panel.calendar import Calendar, check_periods
from distcar.models.predict.sample import Areas, Sample, Training
from distcar.models.predict.spatial_fit import RegionLevels
from distcar.models.predict.support import Support
from distcar.models.predict.targets import target_in_step
from distcar.notes import warn_in_python

State = TypeVar("State")

MODEL_FORMAT_VERSION = 2


@dataclass(frozen=True)
class Fit(Generic[State]):
    """What `_fit` returns.

    `state` is all that `_predict` needs, and must fit in an archive. `held_out` predicts each training area without
    its own target (out of bag, or leaving one out); a job cross-validates a model that cannot give it.
    `parameters` has the columns name, mean, sd, lower, upper. `diagnostics` hold JSON's types.
    """

    state: State
    held_out: Forecast | None = None
    parameters: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


@storable("fitted-model")
@dataclass(frozen=True)
class Fitted:
    """All that fitting learned. `keys` identify the nodes of the graph; `on_sphere` is None without centroids."""

    state: Any
    encoder: Encoder
    features: list[str]
    keys: Ints | None
    on_sphere: bool | None
    crs: str | None
    areas: int
    target_name: str
    support: Support
    validation: pd.DataFrame | None
    parameters: pd.DataFrame | None
    notes: tuple[str, ...]
    diagnostics: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    calendar: Calendar | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class Predictor(Estimator, Generic[State]):
    """`id`, `coords`, `crs` and `graph` say how to read a frame; every other column of it is a feature.

    `region` names a column of coarser areas. A model with a CAR effect gives each a level; to others it is a feature.
    `keep` lists real values that look like fill values, such as -99.
    `period` names the column of years, quarters, months or dates, if the rows are areas by periods.
    With `log`, the logarithm of the target is modelled, and results are on the original scale.
    """

    needs_points: ClassVar[bool] = False
    needs_neighbours: ClassVar[bool] = False
    uses_periods: ClassVar[bool] = False
    most_areas: ClassVar[int | None] = None
    # False if `_fit` gives no `held_out`.
    gives_held_out: ClassVar[bool] = True
    # True if the limits are quantiles of the errors of `held_out`. They hold those errors whatever the model's faults,
    # so a job checks them by refitting.
    limits_from_held_out: ClassVar[bool] = False
    # For tuning: variants that differ only in `shared_settings` share work in `predict_variants`, and those that
    # differ only in `free_settings` cost no more than one of them.
    shared_settings: ClassVar[tuple[str, ...]] = ()
    free_settings: ClassVar[tuple[str, ...]] = ()
    # Whether fitting cross-validates, and so is spread over the workers where a plain model is one unit of work.
    cross_validates: ClassVar[bool] = False

    id: str | None = None
    coords: Sequence[str] | None = None
    crs: Any = None
    graph: Any = None
    region: str | None = None
    keep: Sequence[Any] = ()
    period: str | None = None
    pca: Sequence[str] = ()
    max_correlation: Annotated[float, Field(gt=0, lt=1)] | None = None
    log: bool = False
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    seed: Annotated[int, Field(ge=0)] = 0

    # What a model supplies.

    def _check(self, sample: Sample) -> None:
        """Raise InputError if the settings do not suit these areas, all of which have a target. Must be quick."""

    def _gives_regions_levels(self, sample: Sample) -> bool:
        return False

    def _region_levels(self, state: State) -> RegionLevels | None:
        return None

    def _fit(self, training: Training, compute: Compute) -> Fit[State]:
        raise NotImplementedError

    def _predict(self, state: State, areas: Areas, compute: Compute) -> Forecast:
        raise NotImplementedError

    def predict_variants(
        self, variants: Sequence[Self], training: Training, areas: Areas, compute: Compute
    ) -> list[Floats]:
        """What each variant would predict for `areas`, on the original scale. Nothing is kept."""
        forecasts = (other._predict(other._fit(training, compute).state, areas, compute) for other in variants)
        return [forecast.on_original_scale(self.log).value for forecast in forecasts]

    # For users: frames in, arrays out.

    def fit(self, X: Any, y: Any, *, compute: Compute | None = None) -> Self:
        """Fit to a (Geo)DataFrame. `y` is the target or the name of its column; where it is NaN, the area is kept
        in the graph and left out of the fit."""
        return self.fit_sample(self.read(X, y), compute or Compute()).warn()

    def predict(self, X: Any, *, compute: Compute | None = None) -> Floats:
        """The expected value of each area."""
        return self._predict_frame(X, compute).value

    def predict_interval(self, X: Any, *, compute: Compute | None = None) -> pd.DataFrame:
        """The columns prediction, lower and upper. The interval holds an area's value with probability `level`."""
        found = self._predict_frame(X, compute)
        columns = {"prediction": found.value, "lower": found.lower, "upper": found.upper}
        return pd.DataFrame(columns, index=X.index if isinstance(X, pd.DataFrame) else None)

    def score(self, X: Any, y: Any) -> float:
        """The share of the target's variance that the predictions explain, over the areas that have a target."""
        observed, said = target_in_step(X, X[y] if isinstance(y, str) else y, self.id)
        warn_in_python(said, stacklevel=2)
        return float(1 - np.nanmean((observed - self.predict(X)) ** 2) / np.nanvar(observed))

    def summary(self) -> str:
        fitted = self._fitted()
        scale = "the logarithm of " if self.log else ""
        lines = [
            f"{self.name} for {scale}{fitted.target_name}: {fitted.areas:,} areas, {len(fitted.features)} features"
        ]
        lines += [
            f"{name}: {value}" for name, value in fitted.diagnostics.items() if isinstance(value, str | int | float)
        ]
        tables = [fitted.parameters, *(table for name, table in fitted.tables.items() if name != "validation")]
        lines += [
            f"\n{table.to_string(index=False, float_format='{:.5g}'.format)}" for table in tables if table is not None
        ]
        return "\n".join([*lines, *fitted.notes])

    def save(self, path: str | Path) -> None:
        """Write the fitted model, for `distcar.load_model`. The file holds no code."""
        write_archive(Path(path), {"model_format": MODEL_FORMAT_VERSION, **self.to_record()}, lasting=True)

    @property
    def parameters_(self) -> pd.DataFrame | None:
        return self._fitted().parameters

    @property
    def tables_(self) -> dict[str, pd.DataFrame]:
        """The model's own tables by name, such as "rounds", "weights" and "tuning"."""
        return self._fitted().tables

    @property
    def validation_(self) -> pd.DataFrame | None:
        """Each training area as predicted without its own target: id, observed, prediction, lower, upper.

        An area's own error does not set its limits. But where limits are quantiles of the other areas' errors, as in
        a forest, about `level` of them hold whatever the model's faults: the predict job refits to check them.
        """
        return self._fitted().validation

    # For jobs and cross-validation: samples in.

    def read(self, X: Any, y: Any) -> Sample:
        sample, notes = sample_to_fit(
            X,
            y,
            id=self.id,
            coords=self.coords,
            crs=self.crs,
            graph=self.graph,
            region=self.region,
            period=self.period,
            keep=self.keep,
            log=self.log,
        )
        warn_in_python(notes, stacklevel=3)
        return sample

    def warn(self) -> Self:
        warn_in_python(self._fitted().notes, stacklevel=3)
        return self

    def cautions(self, sample: Sample) -> list[str]:
        """What a reader should know before trusting predictions for these areas."""
        fitted = self._fitted()
        found = [*fitted.encoder.cautions(sample.table), *fitted.support.cautions(sample)]
        if fitted.calendar is not None:
            found += fitted.calendar.cautions(sample, self._locate(sample))
        levels, regions = self._region_levels(fitted.state), self.regions_of(sample)
        return found if levels is None or regions is None else found + levels.cautions(regions, sample.ids)

    def check(self, sample: Sample) -> None:
        """Refuse, before any fitting, settings or areas that the model cannot use."""
        check_settings(self)
        observed = sample.observed()
        observed.check_target(self.log)
        if sample.periods is not None and not self.uses_periods:
            raise InputError(
                f"{self.name} cannot use periods: it would take an area's rows for separate areas. Choose auto, car or "
                "car-forest, or keep one period and leave out --period."
            )
        check_periods(observed, getattr(self, "space_time", None))
        if self.most_areas is not None and len(observed) > self.most_areas:
            raise InputError(
                f"{self.name} takes at most {self.most_areas:,} areas with a target, and there are "
                f"{len(observed):,}. Choose a model that scales, such as auto or car-forest."
            )
        if sample.points is None and (self.needs_points or (self.needs_neighbours and sample.graph is None)):
            graph = "" if self.needs_points else ", or an adjacency file with --graph"
            raise InputError(
                f"{self.name} needs to know where the areas are. Give centroids with --coords, or boundaries with "
                f"--geometry{graph}."
            )
        self._check(observed)

    def fit_sample(self, sample: Sample, compute: Compute) -> Self:
        self.check(sample)
        with one_blas_thread():
            training = self.encode_training(sample)
            self._keep(sample, self._fit(training, compute), training.encoder)
        return self

    def predict_sample(self, sample: Sample, compute: Compute) -> Prediction:
        """The sample's target is never read."""
        with one_blas_thread():
            areas = self.encode(sample)
            found = self._to_user(self._predict(self._fitted().state, areas, compute))
        return within_range(found, self._fitted().diagnostics.get("ceiling"))

    def encode_training(self, sample: Sample) -> Training:
        observed = sample.observed()
        encoder = Encoder.fit(self._features(observed), pca=self.pca, max_correlation=self.max_correlation)
        areas = self.areas_of(observed, encoder.transform(observed.table))
        target = np.log(observed.target) if self.log else observed.target
        return Training(areas, target, sample.graph, encoder, sample.coordinate_names)

    def areas_of(self, sample: Sample, features: Floats) -> Areas:
        times = None if sample.periods is None else sample.times
        return Areas(features, sample.points, sample.nodes, self.regions_of(sample), times)

    def _features(self, sample: Sample) -> pd.DataFrame:
        """The region is the last column."""
        return sample.table.iloc[:, :-1] if self.region and self._gives_regions_levels(sample) else sample.table

    def regions_of(self, sample: Sample) -> np.ndarray | None:
        return as_ids(sample.table.iloc[:, -1]) if self.region else None

    def to_record(self) -> dict[str, Any]:
        settings = {**self.get_params(), "graph": None, "crs": None if self.crs is None else str(self.crs)}
        return {"model": self.name, "settings": settings, "fitted": self._fitted()}

    # scikit-learn's protocol.

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fitted_")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(allow_nan=True, categorical=True, string=True),
        )

    def _fitted(self) -> Fitted:
        if not hasattr(self, "fitted_"):
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(f"This {self.name} model has not been fitted. Call fit first.")
        return self.fitted_

    def _keep(self, sample: Sample, fit: Fit[State], encoder: Encoder) -> None:
        # The name of the file that `fitted_` was read from, if it was.
        self.file_: str | None = None
        observed = sample.observed()
        ceiling = ceiling_of(observed.target, sample.target_name)
        held_out = None if fit.held_out is None else within_range(self._to_user(fit.held_out), ceiling)
        self.fitted_ = Fitted(
            state=fit.state,
            encoder=encoder,
            features=list(sample.table.columns),
            keys=None if sample.graph is None and sample.periods is None else sample.keys,
            on_sphere=None if sample.points is None else sample.points.on_sphere,
            crs=sample.crs,
            areas=len(observed.by_area()),
            target_name=sample.target_name,
            support=Support.of(observed),
            validation=None if held_out is None else observed.beside(held_out),
            parameters=fit.parameters,
            notes=(*encoder.notes, *fit.notes),
            diagnostics=dict(fit.diagnostics) | ({"ceiling": ceiling} if ceiling else {}),
            tables=dict(fit.tables),
            calendar=Calendar.of(observed),
        )

    def _predict_frame(self, X: Any, compute: Compute | None) -> Prediction:
        with using_contents(getattr(self, "file_", None)):
            sample = sample_to_predict(
                X,
                self._fitted().features,
                id=self.id,
                coords=self.coords,
                crs=self.crs,
                region=self.region,
                period=self.period,
                keep=self.keep,
            )
            found = self.predict_sample(sample, compute or Compute())
            warn_in_python(self.cautions(sample), stacklevel=3)
            return bounded_as_in(X, self._fitted().target_name, found, self.level, self.log)

    def encode(self, sample: Sample) -> Areas:
        fitted = self._fitted()
        if fitted.calendar is None and sample.periods is not None:
            raise InputError("The model was fitted without periods. Keep one period, and leave out --period.")
        times = None if fitted.calendar is None else fitted.calendar.times_of(sample)
        nodes = self._locate(sample)
        features = fitted.encoder.transform(sample.table, warn=False)
        return Areas(
            features, None if fitted.on_sphere is None else sample.points, nodes, self.regions_of(sample), times
        )

    def _locate(self, sample: Sample) -> Ints:
        """Where each area is in the fitted graph, or -1. Refuses areas that the model cannot place."""
        fitted = self._fitted()
        nodes = np.full(len(sample), -1)
        if fitted.keys is not None:
            by_key = pd.Series(np.arange(len(fitted.keys)), index=fitted.keys)
            nodes = by_key[~by_key.index.duplicated()].reindex(sample.keys[sample.nodes], fill_value=-1).to_numpy()
        if fitted.on_sphere is not None:
            if sample.points is None:
                raise InputError(
                    "The model was fitted with centroids. Give the new areas' with --coords or --geometry."
                )
            if sample.points.on_sphere != fitted.on_sphere:
                units = "longitude and latitude" if fitted.on_sphere else "projected coordinates"
                raise InputError(f"The model was fitted with {units}. Give the new areas in the same system.")
            if not fitted.on_sphere and fitted.crs and sample.crs and sample.crs != fitted.crs:
                raise InputError(
                    f"The model was fitted in {fitted.crs}, and these areas are in {sample.crs}. Reproject them."
                )
        elif self.needs_neighbours and (nodes < 0).any():
            raise InputError(
                f"{(nodes < 0).sum():,} areas are not in the graph that the model was fitted with "
                f"({some_of(sample.ids[nodes < 0])}), and it has no centroids to place them by. Fit it again with "
                "these areas in the table and the graph, leaving their target empty."
            )
        return nodes

    def _to_user(self, forecast: Forecast) -> Prediction:
        found = forecast.on_original_scale(self.log)
        broken = ~np.isfinite([found.value, found.lower, found.upper]).all(axis=0)
        if broken.any():
            raise FitError(
                f"{self.name} gave no finite prediction for {broken.sum():,} areas. Look for features far outside "
                "the range of the areas that have a target, or choose another model."
            )
        return found
