import numpy as np
import pytest
from scipy import stats

from distcar import CarForest, load_model
from distcar.evaluation.scores import score
from distcar.models.predict import car_forest
from distcar.models.predict import stretch as stretching
from distcar.models.predict.stretch import MOST_STRETCH, stretch, stretch_folds
from tests.made_up_prices import PLACE, prices

pytestmark = pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")

NORMAL = stats.norm.ppf(np.arange(1, 400) / 400)


@pytest.mark.parametrize(("sd", "factor"), [(0.5, 1), (1.4, 1.4), (1e6, MOST_STRETCH)])
def test_the_stretch_is_the_spread_of_the_errors_and_never_narrows(sd, factor):
    assert stretch(sd * NORMAL, 0.95) == pytest.approx(factor, rel=0.01)


def test_only_a_small_map_pays_for_folds():
    assert sorted(np.concatenate(stretch_folds(500, 0))) == list(range(500))
    assert stretch_folds(501, 0) == []


def test_limits_that_trust_the_forest_too_much_are_restored_and_the_predictions_stay(monkeypatch, tmp_path):
    """The spatial model is shown a forest that does better in the training areas than in new ones."""
    out_of_bag = car_forest.out_of_bag
    monkeypatch.setattr(car_forest, "out_of_bag", lambda grown, target: 0.6 * out_of_bag(grown, target) + 0.4 * target)
    table = prices(26, noise=0.25)
    new = np.random.default_rng(0).random(len(table)) < 0.5
    model = CarForest(**PLACE, log=True, trees=30, iterations=1).fit(table[~new], "price")
    monkeypatch.setattr(stretching, "MOST_AREAS", 0)
    plain = model.with_settings().fit(table[~new], "price")
    wide, narrow = (one.predict_interval(table[new]).assign(observed=table["price"]) for one in (model, plain))
    assert score(narrow)["coverage"] < 0.85 < 0.92 < score(wide)["coverage"] < 0.99
    assert wide["prediction"].equals(narrow["prediction"])
    assert model.validation_["prediction"].equals(plain.validation_["prediction"])
    assert score(model.validation_)["width"] > 1.2 * score(plain.validation_)["width"]

    model.save(tmp_path / "model")
    assert load_model(tmp_path / "model").predict_interval(table[new])["upper"].equals(wide["upper"])


def test_the_fewest_areas_can_be_stretched_even_if_all_but_one_are_alike():
    table = prices()[:10].assign(price=np.append(1e6, np.ones(9)))
    model = CarForest(**PLACE, log=True, trees=5, iterations=1).fit(table, "price")
    assert 1 <= model.fitted_.diagnostics["interval_stretch"] <= MOST_STRETCH
