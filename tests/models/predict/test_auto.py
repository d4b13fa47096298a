from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from distcar import Car, DistcarWarning
from distcar.compute import Compute, Inline, Threads
from distcar.evaluation.scores import score
from distcar.models.predict import auto
from distcar.models.predict.auto import Auto
from distcar.models.predict.folds import make_folds
from tests.made_up_prices import PLACE, hide, lattice, prices

QUICK = {"trees": 30, "folds": 2}


def test_it_beats_car_expects_its_own_error_and_widens_where_areas_are_harder():
    table = prices(40, noise=0.0)
    noisy = table["junk"] > 0
    table["price"] = (
        np.log(table["price"]) - 12 + np.where(noisy, 0.2, 0.04) * np.random.default_rng(1).normal(size=1600)
    )
    hidden = np.random.default_rng(2).random(1600) < 0.3
    known, new = table.assign(price=table["price"].mask(hidden)), table[hidden]
    model = Auto(**PLACE, trees=60, folds=5).fit(known, "price")
    found = model.predict_interval(new).assign(observed=new["price"])
    scores, width = score(found), found["upper"] - found["lower"]
    assert scores["rmse"] < 0.8 * np.sqrt(np.mean((Car(**PLACE).fit(known, "price").predict(new) - new["price"]) ** 2))
    assert model.fitted_.diagnostics["expected_rmse"] == pytest.approx(scores["rmse"], rel=0.15)
    assert 0.925 < scores["coverage"] < 0.98
    assert width[noisy[hidden]].mean() > 1.6 * width[~noisy[hidden]].mean()
    assert model.tables_["weights"]["weight"].sum() == pytest.approx(1)


def test_a_fold_unlike_the_others_falls_outside_the_limits_that_they_set():
    table, model = prices(), Auto(**PLACE, **QUICK, cv="random", log=True)
    calm, wild = make_folds(model.read(table, "price"), 2, "random", model.seed)
    predict_fold = auto._predict_fold

    def astray(model, sample, rows, scale):
        found = predict_fold(model, sample, rows, scale)
        factor = np.exp(np.resize([1.5, -1.5], len(rows)) * (rows[0] == wild[0]))
        return replace(found, by_member={name: values * factor for name, values in found.by_member.items()})

    with patch.object(auto, "_predict_fold", astray):
        validation = model.fit(table, "price").validation_
    assert score(validation.iloc[wild])["coverage"] < 0.3 < 0.9 < score(validation.iloc[calm])["coverage"]


def awkward(case):
    table = prices(12)
    match case:
        case "graph only":
            return table.drop(columns=["east", "north"]), {"id": "area", "graph": lattice(12)}
        case "no places":
            return table.drop(columns=["east", "north"]), {"id": "area"}
        case "no features":
            surface = np.sin(table["east"] / 2000) + np.cos(table["north"] / 2500)
            return table[["area", "east", "north"]].assign(price=surface), PLACE
        case "more features than areas":
            junk = pd.DataFrame(np.random.default_rng(0).normal(size=(144, 120))).add_prefix("junk")
            return table.join(junk), PLACE
        case "few places":
            return table.assign(east=table["east"] // 4000 * 4000, north=table["north"] // 4000 * 4000), PLACE
        case "degrees across the 180th meridian":
            degrees = table.assign(east=(table["east"] / 1e4 + 359.5) % 360 - 180, north=table["north"] / 1e4 - 17)
            return degrees, {**PLACE, "crs": "EPSG:4326"}
        case "many zeros":
            return table.assign(price=(table["price"] - table["price"].quantile(0.4)).clip(lower=0)), PLACE
        case "tiny values":
            return table.assign(price=table["price"] * 1e-14), PLACE


@pytest.mark.parametrize(
    "case",
    [
        "graph only",
        "no places",
        "no features",
        "more features than areas",
        "few places",
        "degrees across the 180th meridian",
        "many zeros",
        "tiny values",
    ],
)
def test_awkward_tables_are_predicted_better_than_by_their_mean(case):
    table, roles = awkward(case)
    found = Auto(**roles, **QUICK).fit(hide(table), "price").predict_interval(table[2::5])
    scores = score(found.assign(observed=table["price"]))
    assert scores["r2"] > 0.2 and scores["coverage"] > 0.8
    assert (found["lower"] <= found["prediction"]).all() and (found["prediction"] <= found["upper"]).all()


def test_a_dozen_areas_are_enough():
    table = prices(4)[:15]
    found = Auto(**PLACE, trees=30, folds=6).fit(hide(table), "price").predict_interval(table[2::5])
    assert (found["upper"] / found["lower"]).between(2, 20).all()


def test_a_top_coded_target_stays_under_its_cap():
    table = prices()
    table["price"] = table["price"].clip(upper=(cap := table["price"].quantile(0.8)))
    assert Auto(**PLACE, **QUICK).fit(hide(table), "price").predict_interval(table[2::5])["upper"].max() == cap


def test_it_says_when_the_areas_to_predict_are_too_far_to_validate_for():
    table = hide(prices())
    table.loc[table["price"].isna(), "east"] += 200_000
    with pytest.warns(DistcarWarning, match="farther from the observed"):
        Auto(**PLACE, **QUICK).fit(table, "price")


def test_workers_and_checkpoints_do_not_change_the_numbers(tmp_path):
    table, model = hide(prices(9)), Auto(**PLACE, **QUICK, log=True)
    places = Compute(Threads(3), checkpoints=tmp_path), Compute(Inline(), checkpoints=tmp_path), Compute(Inline())
    first, *others = (model.fit(table, "price", compute=compute).predict_interval(table) for compute in places)
    assert all(other.equals(first) for other in others)
