"""Nothing from a held-out area may reach the training: not its target, and not its features through preprocessing."""

from dataclasses import replace

import numpy as np
import pytest

from distcar import make_model
from distcar.compute import Compute, Inline
from distcar.evaluation.cross_validation import cross_predict
from distcar.evaluation.tuning import Recipe
from distcar.models.predict.registry import MODELS
from distcar.models.predict.sample import Sample
from tests.made_up_prices import PLACE, lattice, prices

HELD = np.arange(1, 81, 4)
WATCHED, OTHERS = HELD[:5], HELD[5:]
QUICK = {"trees": 10, "iterations": 2, "folds": 2, "bandwidth": 20, "pca": ["both=size+junk"]}


def watched_predictions(name, grid, tamper, graph=None):
    model = make_model(name, **PLACE, graph=graph, log=True)
    model.set_params(**{setting: value for setting, value in QUICK.items() if setting in model.get_params()})
    table = prices(9)
    table.loc[::3, "age"] = np.nan
    if tamper:
        table.loc[HELD, "price"] *= np.linspace(0.01, 50, len(HELD))
        table.loc[OTHERS, ["size", "age", "kind"]] = 3 * table.loc[OTHERS, "junk"].max(), -9.0, "castle"
    found = cross_predict(Recipe(model, grid, folds=2), model.read(table, "price"), [HELD], Compute(Inline()))
    return found[["prediction", "lower", "upper"]].to_numpy()[: len(WATCHED)]


@pytest.mark.parametrize(
    ("name", "grid", "graph"),
    [
        *((name, {}, None) for name in MODELS),
        ("car-forest", {"mtry": [1, 4], "neighbours": [3, 9]}, None),
        ("car-forest", {}, lattice(9)),
        ("auto", {}, lattice(9)),
    ],
)
def test_tampering_with_held_out_areas_changes_no_other_prediction(name, grid, graph):
    assert np.array_equal(watched_predictions(name, grid, True, graph), watched_predictions(name, grid, False, graph))


def test_the_check_would_notice_a_leak_through_preprocessing(monkeypatch):
    def scaled_on_every_row(sample, rows, **options):
        hidden = hiding(sample, rows, **options)
        return replace(hidden, table=hidden.table.fillna({"age": sample.table["age"].mean()}))

    hiding = Sample.hiding
    monkeypatch.setattr(Sample, "hiding", scaled_on_every_row)
    assert not np.array_equal(watched_predictions("linear", {}, True), watched_predictions("linear", {}, False))
