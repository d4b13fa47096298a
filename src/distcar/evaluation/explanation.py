"""What a model leans on: permutation importance and partial dependence, on areas that it was not fitted to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from distcar.arrays import Floats
from distcar.compute import Compute
from distcar.models.predict.base import Predictor
from distcar.models.predict.folds import random_holdout
from distcar.models.predict.sample import Sample

HELD_OUT_SHARE = 0.2
SHUFFLE_ROLE = 102
# About this many shuffled rows are predicted for each feature, whatever the size of the table.
ROWS_PER_FEATURE = 2_000
MOST_SHUFFLES = 30
CURVES = 6
CURVE_POINTS = 15
CURVE_AREAS = 200
ROWS_IN_BATCH = 30_000


@dataclass(frozen=True)
class Explanation:
    """`importance` (feature, importance, sd) is the rise in RMSE when a feature is shuffled.

    `dependence` (feature, x, prediction) is the mean prediction with a feature set to x, for the leading numeric ones.
    """

    importance: pd.DataFrame
    dependence: pd.DataFrame


def explain(model: Predictor[Any], sample: Sample, compute: Compute) -> Explanation:
    """Refits the model without a fifth of the areas, since importance on training areas rewards overfitting."""
    rows = random_holdout(sample, HELD_OUT_SHARE, model.seed, repeat=0)
    rng = np.random.default_rng([model.seed, SHUFFLE_ROLE])
    refitted = model.with_settings().fit_sample(sample.hiding(rows), compute)
    rows = rng.permutation(rows)[:ROWS_PER_FEATURE]
    importance = _importance(refitted, sample.to_predict(rows), sample.target[rows], rng, compute)
    numeric = [name for name in importance["feature"] if pd.api.types.is_numeric_dtype(sample.table[name])]
    areas = sample.to_predict(rng.permutation(np.flatnonzero(sample.known))[:CURVE_AREAS])
    return Explanation(importance, _dependence(model, areas, sample.observed().table[numeric[:CURVES]], compute))


def _importance(
    model: Predictor[Any], areas: Sample, observed: Floats, rng: np.random.Generator, compute: Compute
) -> pd.DataFrame:
    table = areas.table
    shuffles = int(np.clip(ROWS_PER_FEATURE // len(areas), 2, MOST_SHUFFLES))
    orders = [rng.permutation(len(areas)) for _ in range(shuffles)]
    changes = [{name: table[name].array[order]} for name in table for order in orders]
    rmse = np.sqrt(np.mean((_predict_changed(model, areas, [{}, *changes], compute) - observed) ** 2, axis=1))
    rises = (rmse[1:] - rmse[0]).reshape(-1, shuffles)
    found = pd.DataFrame({"feature": table.columns, "importance": rises.mean(axis=1), "sd": rises.std(axis=1, ddof=1)})
    return found.sort_values("importance", ascending=False, kind="stable", ignore_index=True)


def _dependence(model: Predictor[Any], areas: Sample, columns: pd.DataFrame, compute: Compute) -> pd.DataFrame:
    shares = np.linspace(0.025, 0.975, CURVE_POINTS)
    grid = [(name, x) for name in columns for x in np.unique(np.nanquantile(columns[name], shares, method="nearest"))]
    means = _predict_changed(model, areas, [{name: x} for name, x in grid], compute).mean(axis=1)
    return pd.DataFrame(grid, columns=["feature", "x"]).assign(prediction=means)


def _predict_changed(model: Predictor[Any], areas: Sample, changes: list[dict[str, Any]], compute: Compute) -> Floats:
    """A row of predictions for each change to the table. Many go in one call, which some models need to be quick."""
    found: list[Floats] = [np.empty(0)]
    step = max(1, ROWS_IN_BATCH // len(areas))
    for first in range(0, len(changes), step):
        tables = [areas.table.copy() for _ in changes[first : first + step]]
        for table, change in zip(tables, changes[first:], strict=False):
            for name, values in change.items():
                table[name] = values
        copies = areas.take(np.tile(np.arange(len(areas)), len(tables)))
        found.append(model.predict_sample(replace(copies, table=pd.concat(tables, ignore_index=True)), compute).value)
        compute.report("explaining", min(first + step, len(changes)), len(changes))
    return np.concatenate(found).reshape(len(changes), len(areas))
