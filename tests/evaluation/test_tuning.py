import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from distcar import Car, CarForest, Forest, InputError, make_model, tune
from distcar.compute import Compute, Inline, Threads
from distcar.evaluation.tuning import Recipe, Rung, plan_rungs, search_grid
from distcar.models.predict import car_forest
from distcar.models.predict.folds import encode_fold, make_folds
from tests.made_up_prices import PLACE, prices

pytestmark = pytest.mark.usefixtures("no_stretch")


def test_exhaustive_scores_are_those_of_grid_search():
    table, model, grid = prices(), Forest(**PLACE, trees=20, log=True), {"mtry": [1, 5], "min_node": [2, 30]}
    tuned = tune(model, grid, table, "price", folds=3, search="exhaustive")
    splits = [
        (np.setdiff1d(table.index, rows), rows) for rows in make_folds(model.read(table, "price"), 3, "random", 0)
    ]
    search = GridSearchCV(model, grid, cv=splits, scoring="neg_mean_squared_error").fit(table, table["price"])
    assert tuned.tables_["tuning"]["rmse"].tolist() == pytest.approx(
        sorted(np.sqrt(-search.cv_results_["mean_test_score"]))
    )
    assert {name: getattr(tuned, name) for name in grid} == search.best_params_


@pytest.mark.parametrize(
    ("model", "grid", "tolerance"),
    [
        (CarForest(**PLACE, trees=20, log=True), {"neighbours": [3, 8], "iterations": [1, 3]}, 0.03),
        (Car(**PLACE, log=True), {"neighbours": [3, 8]}, 0.03),
        (make_model("grf", **PLACE, trees=20), {"bandwidth": [20, 60], "local_weight": [0.25, 1.0]}, 1e-12),
    ],
    ids=["car-forest", "car", "grf"],
)
def test_shared_work_predicts_what_separate_fits_do(model, grid, tolerance):
    """Tuning takes the CAR variances at their mode, where a fit integrates over them."""
    sample, rows, compute = model.read(prices(20), "price"), np.arange(3, 400, 20), Compute(Inline())
    fold, variants = encode_fold(model, sample, rows), Recipe(model, grid).candidates()
    for variant, found in zip(
        variants, model.predict_variants(variants, fold.training, fold.areas, compute), strict=True
    ):
        alone = variant.fit_sample(sample.hiding(rows), compute).predict_sample(sample.to_predict(rows), compute)
        assert found == pytest.approx(alone.value, rel=tolerance)


def test_no_forest_is_grown_twice(monkeypatch):
    grown, grow_forest = [], car_forest.grow_forest
    monkeypatch.setattr(
        car_forest, "grow_forest", lambda *args, **named: grown.append(1) or grow_forest(*args, **named)
    )
    model = CarForest(**PLACE, trees=10)
    recipe = Recipe(model, {"neighbours": [3, 5, 7], "iterations": [1, 2, 3]}, folds=2, search="exhaustive")
    search_grid(recipe, model.read(prices(), "price"), Compute(Inline()))
    assert len(grown) == 2 * (1 + 3 * 2)


def test_the_papers_grid_is_halved_down_to_all_ten_folds():
    rungs = plan_rungs(Recipe(CarForest(), {"mtry": [1, 2]}), runs=60, fold_sizes=[630] * 10)
    assert rungs == [Rung(60, 2, 50), Rung(15, 5, 50), Rung(4, 10, 200)]


def test_halving_finds_the_exhaustive_best_on_any_number_of_workers():
    model, grid = Forest(**PLACE, trees=30, log=True), {"mtry": [1, 2, 4, 8], "min_node": [5, 60, 200]}
    sample = model.read(prices(40), "price")
    best, scores = search_grid(Recipe(model, grid, folds=4), sample, Compute(Threads(3)))
    assert scores.equals(search_grid(Recipe(model, grid, folds=4), sample, Compute(Inline()))[1])
    assert scores["folds"].value_counts().to_dict() == {3: 9, 4: 3}
    assert (
        best.get_params() == search_grid(Recipe(model, grid, 4, search="exhaustive"), sample, Compute())[0].get_params()
    )


@pytest.mark.parametrize(
    ("name", "grid", "complaint"),
    [
        ("forest", {"min_nodes": [1, 2]}, "Did you mean 'min_node'"),
        ("forest", {"mtry": [1, 0]}, "got 0"),
        ("forest", {"log": [True, False]}, "cannot be tuned"),
        ("auto", {"mtry": [1, 2]}, "its own cross-validation"),
    ],
)
def test_a_bad_grid_is_refused(name, grid, complaint):
    with pytest.raises(InputError, match=complaint):
        tune(make_model(name, **PLACE), grid, prices(), "price")
