import json

import pytest

import distcar
from distcar import CarForest, FitError, InputError, Linear, PredictSpec, load_model
from distcar.compute import Compute
from distcar.data.assembly.study import study_from_frame
from distcar.jobs import predict
from tests.made_up_prices import PLACE, hide, lattice, prices

QUICK = {"model": "car-forest", "trees": 20, "iterations": 2, "log": True}


def job(table, graph=None, **settings):
    roles = PLACE if "east" in table else {"id": "area"}
    spec = PredictSpec(table="prices.csv", **{"target": "price", **roles, **settings})
    plan = predict.plan(spec, study_from_frame(table, **roles, graph=graph))
    result = predict.run(plan, Compute())
    json.dumps(result.diagnostics)
    return plan, result


@pytest.mark.parametrize("graph", [None, lattice()], ids=["centroids", "graph"])
def test_every_area_is_predicted_in_order_as_the_estimator_would(graph):
    table = hide(prices()) if graph is None else hide(prices()).drop(columns=["east", "north"])
    found = job(table, graph, **QUICK)[1].tables["predictions"]
    roles = PLACE if graph is None else {"id": "area", "graph": graph}
    model = CarForest(**roles, trees=20, iterations=2, log=True).fit(table, "price")
    assert list(found) == ["id", "observed", "prediction", "lower", "upper", "target"]
    assert found["id"].tolist() == table["area"].tolist()
    assert found["observed"].equals(table["price"])
    assert found["upper"][2::5].tolist() == model.predict_interval(table[2::5])["upper"].tolist()
    assert found.dropna()["upper"].tolist() == model.validation_["upper"].tolist()


def test_a_model_with_no_held_out_predictions_is_cross_validated():
    table = hide(prices())
    _, result = job(table, model="grf", trees=20, bandwidth=30, local_weight=1, min_node=1, mtry=7, folds=3)
    found = result.tables["predictions"]
    assert found["id"].tolist() == table["area"].tolist()
    # On its own training areas this model would fit almost perfectly.
    assert 0.2 < result.diagnostics["held_out"]["r2"] < 0.8


def test_lists_are_tuned_and_the_choice_is_reported():
    plan, result = job(hide(prices()), **{**QUICK, "min_node": [5, 500]}, folds=2)
    assert result.diagnostics["settings"]["min_node"] == 5
    assert len(result.tables["tuning"]) == 2
    assert (plan.spec.neighbours, plan.spec.features) == ([7], ["size", "age", "junk", "kind"])


def test_settings_that_cannot_apply_are_noted():
    plan, _ = job(hide(prices()), lattice(), model="car", trees=5, neighbours=3, folds=4, search="exhaustive")
    flags = {note.split()[0] for note in plan.notes if "had no effect" in note}
    assert flags == {"--trees", "--neighbours", "--folds", "--search"}


def test_auto_reports_its_blend_and_explains_itself():
    _, result = job(hide(prices()), trees=20, folds=2, explain=True)
    assert any("expect an RMSE" in finding for finding in result.findings)
    assert result.tables["importance"]["feature"][0] == "size"
    assert {"weights", "dependence", "lisa"} <= set(result.tables)


def test_one_target_failing_does_not_sink_the_rest(monkeypatch):
    def fragile(self, training, compute):
        if training.target.mean() < 0:
            raise FitError("It broke.")
        return fit(self, training, compute)

    fit = Linear._fit
    monkeypatch.setattr(Linear, "_fit", fragile)
    table = hide(prices()).assign(rent=prices(seed=1)["price"], debt=-prices(seed=2)["price"])
    plan, result = job(table, model="linear", target=["price", "debt", "rent"], save_model=True)
    assert result.tables["predictions"]["target"].value_counts(sort=False).to_dict() == {"price": 144, "rent": 144}
    assert result.warnings[0] == "debt could not be predicted. It broke."
    assert list(result.files) == ["model-1-price.distcar", "model-3-rent.distcar"]
    assert "rent" not in plan.spec.features


def test_clustered_errors_are_pointed_out():
    _, linear = job(prices(), model="linear", log=True)
    _, spatial = job(prices(), model="car", log=True)
    assert linear.diagnostics["moran_i"] > 0.15 > spatial.diagnostics["moran_i"]
    assert "alike in neighbouring areas" in linear.findings[-1]


def test_a_model_saved_by_one_job_predicts_new_areas_in_another(tmp_path):
    table = prices()
    hide(table).to_csv(tmp_path / "old.csv", index=False)
    table[2::5].drop(columns="price").to_csv(tmp_path / "new.csv", index=False)
    fitting = {"kind": "predict", "table": str(tmp_path / "old.csv"), "target": "price", **PLACE, **QUICK}
    first = distcar.run({**fitting, "save_model": True}, tmp_path / "first").table("predictions")
    saved = tmp_path / "first/model.distcar"
    reusing = {"kind": "predict", "table": str(tmp_path / "new.csv"), "from_model": str(saved), **PLACE}
    second = distcar.run(reusing, tmp_path / "second").table("predictions")
    assert second["lower"].tolist() == pytest.approx(first["lower"][2::5].tolist())
    assert load_model(saved).predict(table[2::5]) == pytest.approx(second["prediction"].to_numpy())
    with pytest.raises(InputError, match="--trees cannot apply"):
        distcar.run({**reusing, "trees": 5}, tmp_path / "third")
    table[["area", "east", "north", "size"]].to_csv(tmp_path / "new.csv", index=False)
    with pytest.raises(InputError, match="'age'"):
        distcar.run(reusing, tmp_path / "third")
