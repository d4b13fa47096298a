"""Predictions for held-out areas. Everything that learns, from the encoder to the tuning, is redone in each fold."""

from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from distcar.arrays import Ints
from distcar.compute import Compute, Inline, Shared
from distcar.evaluation.tuning import Recipe
from distcar.models.predict.sample import Sample


def cross_predict(recipe: Recipe, sample: Sample, folds: Sequence[Ints], compute: Compute) -> pd.DataFrame:
    """The columns id, observed, prediction, lower, upper, row (of the sample) and fold (from 0), fold after fold."""
    parts: list[pd.DataFrame] = []
    for part in _each_fold(recipe, sample, folds, compute):
        parts.append(part.assign(row=folds[len(parts)], fold=len(parts)))
        compute.report("cross-validating", len(parts), len(folds))
    return pd.concat(parts, ignore_index=True)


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
    model = recipe.fit(sample.hiding(rows), compute)
    return model.predict_sample(sample.to_predict(rows), compute).beside(sample.ids[rows], sample.target[rows])


def _predict_fold_inline(recipe: Recipe, sample: Sample, rows: Ints) -> pd.DataFrame:
    return _predict_fold(recipe, sample, rows, Compute(Inline()))
