"""What `predict` and `compare` share: a spec's columns become a sample, and its settings a recipe for each model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from distcar.data.assembly.geography import DEFAULT_NEIGHBOURS
from distcar.data.assembly.regions import Regions
from distcar.data.assembly.study import Study
from distcar.data.preparation.features import Encoder, choose_features, with_region
from distcar.errors import some_of
from distcar.evaluation.scores import score_by
from distcar.evaluation.tuning import Recipe
from distcar.models.predict.folds import Scheme
from distcar.models.predict.panel.space_time import space_time_used
from distcar.models.predict.registry import model_class
from distcar.models.predict.sample import Sample
from distcar.spec.prediction import ModellingSpec

# Settings whose lists are tuning grids, and those that go to a model as they are.
TUNABLE = ("neighbours", "trees", "mtry", "min_node", "iterations", "bandwidth", "local_weight")
WHOLE = ("linear", "engine", "space_time")


def flag(setting: str) -> str:
    return f"--{setting.replace('_', '-')}"


def is_given(spec: ModellingSpec, setting: str) -> bool:
    return bool(getattr(spec, setting) != type(spec).model_fields[setting].default)


def features_of(spec: ModellingSpec, study: Study, targets: Sequence[str]) -> tuple[Sample, list[str]]:
    """The areas and their features, with no target yet, and notes on the columns left out."""
    wanted = [*spec.features, *spec.linear] if spec.features else []
    features, notes = choose_features(study, features=wanted, exclude=spec.exclude, taken=targets)
    return Sample.from_study(study, with_region(features, study), labels=None if spec.id else list(study.ids)), notes


def make_recipe(name: str, spec: ModellingSpec, study: Study, folds: int, cv: Scheme) -> Recipe:
    """The model with those of the spec's settings that it has. A list of several values becomes a grid."""
    model = model_class(name)(log=spec.log, level=spec.level, seed=spec.seed)
    model.set_params(pca=tuple(spec.pca), max_correlation=spec.max_correlation)
    # Kept in a saved model, so that it reads a frame of new areas as this table was read.
    model.set_params(id=spec.id and study.roles[0], coords=study.coords if spec.coords else None, crs=spec.crs)
    model.set_params(region=study.region, period=study.period, keep=tuple(spec.keep))
    settings, grid = model.get_params(), {}
    for setting in TUNABLE:
        values = list(dict.fromkeys(getattr(spec, setting)))
        if setting not in settings or (setting == "neighbours" and study.geography.graph is not None):
            continue
        if len(values) == 1:
            model.set_params(**{setting: values[0]})
        elif values:
            grid[setting] = values
    model.set_params(**{setting: getattr(spec, setting) for setting in WHOLE if setting in settings})
    return Recipe(model, grid, folds, cv, spec.search)


def settings_notes(spec: ModellingSpec, recipes: Sequence[Recipe], sample: Sample) -> list[str]:
    """Says which settings could not be honoured. Also checks the reductions, which only encoding can."""
    names = some_of((recipe.model.name for recipe in recipes), most=20)
    offered = {setting for recipe in recipes for setting in recipe.model.get_params()}
    unused = [setting for setting in (*TUNABLE, *WHOLE) if is_given(spec, setting) and setting not in offered]
    notes = [f"{flag(setting)} had no effect: it is not a setting of {names}." for setting in unused]
    if spec.neighbours and "neighbours" in offered and sample.graph is not None:
        notes.append("--neighbours had no effect: the neighbours come from the boundaries or the graph file.")
    if spec.space_time == "type-1" and "space_time" in offered:
        notes.append("The space-time model is additive: type-1's effect on each row cannot be told from the noise.")
    if is_given(spec, "search") and not any(recipe.grid for recipe in recipes):
        notes.append("--search had no effect: no setting has several values to choose among.")
    if spec.pca or spec.mtry:
        width = len(Encoder.fit(sample.observed().table, pca=spec.pca, max_correlation=spec.max_correlation).names)
        if "mtry" in offered and max(spec.mtry, default=0) > width:
            notes.append(
                f"--mtry {max(spec.mtry)} is more than the {width} columns that the features make. A forest tries at "
                "most all of its columns, with any that its model adds."
            )
    return notes


def resolved_settings(spec: ModellingSpec, recipes: Sequence[Recipe], sample: Sample) -> dict[str, Any]:
    """The features, and the defaults on which every model that has the setting agrees."""
    resolved: dict[str, Any] = {"features": list(sample.table.columns)}
    for setting in TUNABLE:
        defaults = {getattr(recipe.model, setting) for recipe in recipes if hasattr(recipe.model, setting)}
        if setting == "neighbours" and defaults == {None} and sample.graph is None and sample.points is not None:
            defaults = {min(DEFAULT_NEIGHBOURS, int(sample.by_area().known.sum()) - 1)}
        if not getattr(spec, setting) and len(defaults) == 1 and None not in defaults:
            resolved[setting] = list(defaults)
    if sample.periods is not None:
        has_one = any(hasattr(recipe.model, "space_time") for recipe in recipes)
        resolved["space_time"] = space_time_used(spec.space_time) if has_one else None
    return resolved


def by_region(predictions: pd.DataFrame, regions: Regions, sample: Sample) -> pd.DataFrame:
    """Each region's mean over its areas, observed or else predicted, and the scores of the observed ones.

    In a panel, in each period.
    """
    observed, keys = predictions["observed"], ["region", "period"] if "period" in predictions else ["region"]
    areas = predictions.assign(
        region=regions.names[regions.of_area[sample.nodes]],
        value=observed.fillna(predictions["prediction"]),
        new=observed.isna(),
    )
    if sample.periods is not None:
        areas = areas.iloc[np.lexsort([sample.times, regions.of_area[sample.nodes]])]
    table = areas.groupby(keys, sort=False).agg(
        areas=("id", "size"), areas_predicted=("new", "sum"), mean=("value", "mean")
    )
    scores = score_by(areas[~areas["new"]], keys).reindex(columns=[*keys, "rmse", "coverage"])
    return table.reset_index().merge(scores, how="left", on=keys)


def amount(value: float) -> str:
    """A number for a sentence: whole if it is large, else to three figures."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
