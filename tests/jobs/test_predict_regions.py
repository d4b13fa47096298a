"""--region beside the other options of predict and compare."""

import numpy as np
import pandas as pd
import pytest

import distcar
from distcar import CompareSpec, PredictSpec
from distcar.compute import Compute
from distcar.data.assembly.study import load_study
from distcar.jobs import compare, predict
from tests.made_up_prices import PLACE, hide, prices


@pytest.fixture(scope="module")
def table():
    """The regions are codes with leading zeros, scattered over the map, and matter more than any feature."""
    table, random = prices(10), np.random.default_rng(1)
    codes = random.integers(0, 8, len(table))
    price = table["price"] * np.exp(np.linspace(-1.2, 1.2, 8)[codes])
    return hide(table.assign(state=[f"{code:02}" for code in codes], price=price))


def run(job, table, folder, **settings):
    table.to_csv(folder / "prices.csv", index=False)
    spec = (PredictSpec if job is predict else CompareSpec)(table=str(folder / "prices.csv"), **PLACE, **settings)
    plan = job.plan(spec, load_study(spec))
    return plan, job.run(plan, Compute())


FITTING = {"target": "price", "log": True, "region": "state"}


def test_compare_uses_the_regions_and_scores_each(table, tmp_path):
    _, result = run(compare, table, tmp_path, **FITTING, models=["linear", "car"], folds=2)
    assert (result.tables["scores"]["r2"] > 0.5).all()
    assert set(result.tables["scores_by_group"]["group"]) == set(table["state"])


def test_a_grid_is_tuned_with_the_levels_and_the_explanation_leans_on_them(table, tmp_path):
    grid = {"model": "car", "neighbours": [4, 7], "folds": 2}
    _, result = run(predict, table, tmp_path, **FITTING, **grid, explain=True)
    assert result.tables["tuning"]["rmse"].max() < 0.8 * table["price"].std()
    assert result.tables["importance"]["feature"][0] == "state"
    assert len(result.tables["predictions_by_region"]) == 8


@pytest.mark.parametrize("model", ["car", "linear"])
def test_a_saved_model_knows_its_regions_with_or_without_the_flag(table, model, tmp_path):
    _, fitted = run(predict, table, tmp_path, **FITTING, model=model, save_model=True)
    fitted.files["model.distcar"](saved := tmp_path / "model.distcar")
    new, then = table[2::5].drop(columns="price"), fitted.tables["predictions"]["upper"][2::5].to_numpy()
    for rows in (new, new.assign(state=new["state"].astype(int))):
        for flag in ({}, {"region": "state"}):
            plan, result = run(predict, rows, tmp_path, from_model=str(saved), **flag)
            assert result.tables["predictions"]["upper"].to_numpy() == pytest.approx(then)
            assert result.tables["predictions_by_region"]["areas_predicted"].sum() == len(new)
            assert not result.warnings and not plan.notes

    plan, result = run(predict, new, tmp_path, from_model=str(saved), region="kind")
    assert result.tables["predictions"]["upper"].to_numpy() == pytest.approx(then)
    assert set(result.tables["predictions_by_region"]["region"]) == set(new["kind"])
    assert "only groups the results" in plan.notes[0]

    new.assign(state="99").to_csv(tmp_path / "prices.csv", index=False)
    job = {"kind": "predict", "table": str(tmp_path / "prices.csv"), "from_model": str(saved), **PLACE}
    assert any("(99)" in warning for warning in distcar.run(job, tmp_path / "out").warnings)
    assert pd.read_csv(tmp_path / "out/predictions_by_region.csv")["areas"].tolist() == [len(new)]
