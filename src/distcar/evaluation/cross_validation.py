"""Predictions for held-out areas. Everything that learns, from the encoder to the tuning, is redone in each fold."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distcar.arrays import Ints
from distcar.compute import Compute, Inline, Shared
from distcar.evaluation.tuning import Recipe, thinned
from distcar.models.predict.base import Predictor
from distcar.models.predict.folds import make_folds
from distcar.models.predict.sample import FEWEST_AREAS, Sample

# Refits that check a model's limits. A large table loses little by fewer folds, and more trees hardly move the limits.
CHECK_FOLDS = 5
CHECK_FOLDS_IF_MANY, MANY_AREAS = 3, 2_000
CHECK_TREES = 200


def cross_predict(recipe: Recipe, sample: Sample, folds: Sequence[Ints], compute: Compute) -> pd.DataFrame:
    """The columns id, observed, prediction, lower, upper, row (of the sample) and fold (from 0), fold after fold."""
    parts: list[pd.DataFrame] = []
    for part in _each_fold(recipe, sample, folds, compute):
        parts.append(part.assign(row=folds[len(parts)], fold=len(parts)))
        compute.report("cross-validating", len(parts), len(folds))
    return pd.concat(parts, ignore_index=True)


def check_fold_count(areas: int) -> int:
    """Where the usual folds would leave too few areas to fit on, each area is a fold."""
    count = CHECK_FOLDS_IF_MANY if areas > MANY_AREAS else CHECK_FOLDS
    return count if areas + (-areas // count) >= FEWEST_AREAS else areas


def with_refitted_limits(model: Predictor[Any], sample: Sample, compute: Compute) -> pd.DataFrame:
    """The model's `validation_`, with the limits that a refit without each area's fold gives it as a new area.

    Quantiles of one pool of errors hold the rest of that pool even if all of it is unlike the errors in new areas.
    These limits meet values that had no part in the model or its errors, so their coverage can be wrong.
    """
    validation = model.validation_
    assert validation is not None
    folds = make_folds(sample, check_fold_count(len(validation)), "random", model.seed)
    refitted = cross_predict(Recipe(thinned(model.with_settings(), CHECK_TREES)), sample, folds, compute)
    lower, upper = refitted.sort_values("row")[["lower", "upper"]].to_numpy().T
    # The prediction is another fit's, and in a very small forest can fall outside.
    prediction = validation["prediction"].to_numpy()
    return validation.assign(lower=np.minimum(lower, prediction), upper=np.maximum(upper, prediction))


def _each_fold(recipe: Recipe, sample: Sample, folds: Sequence[Ints], compute: Compute) -> Iterator[pd.DataFrame]:
    if not recipe.cross_validates:
        shared = Shared(sample)
        yield from compute.map("forest", _predict_fold_inline, [(recipe, shared, rows) for rows in folds])
        return
    # The inner folds are many enough to fill the workers, and short enough to cancel.
    for number, rows in enumerate(folds, 1):
        inner = compute.within(f"fold {number}")
        yield inner.step("held out", partial(_predict_fold, recipe, sample, rows, inner))


def _predict_fold(recipe: Recipe, sample: Sample, rows: Ints, compute: Compute) -> pd.DataFrame:
    model = recipe.fit(sample.hiding(rows, onward=recipe.cv == "forecast"), compute)
    return sample.take(rows).beside(model.predict_sample(sample.to_predict(rows), compute))


def _predict_fold_inline(recipe: Recipe, sample: Sample, rows: Ints) -> pd.DataFrame:
    return _predict_fold(recipe, sample, rows, Compute(Inline()))
