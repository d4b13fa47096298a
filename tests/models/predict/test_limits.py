import numpy as np
import pandas as pd
import pytest
from scipy import stats

from distcar import DistcarWarning, Linear, load_model
from distcar.data.reading.columns import Withheld
from distcar.models.predict.forecast import Prediction
from distcar.models.predict.limits import DEGREES_OF_FREEDOM, within_bounds


@pytest.mark.parametrize(("above", "below"), [(12, np.nan), (60, np.nan), (np.nan, 9), (4, np.nan)])
def test_a_bounded_prediction_is_that_of_a_truncated_t(above, below):
    whole = stats.t(DEGREES_OF_FREEDOM, 10, 2)
    given = Prediction(*(np.full(2, value) for value in (10.0, *whole.interval(0.9))))
    bounds = Withheld(np.zeros(2, dtype=bool), np.array([below, np.nan]), np.array([above, np.nan]))
    found = within_bounds(given, bounds, np.array([3.0, 20]), 0.9, log=False)
    low, high = np.nan_to_num(above), np.nan_to_num(below, nan=np.inf)
    assert found.value[0] == pytest.approx(whole.expect(lb=low, ub=high, conditional=True), rel=0.003)
    inside = (whole.sf(low) - whole.sf([found.lower[0], found.upper[0]])) / (whole.sf(low) - whole.sf(high))
    np.testing.assert_allclose(inside, [0.05, 0.95], rtol=1e-6)
    assert (found.value[1], found.upper[1]) == (10, given.upper[1])


@pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")
@pytest.mark.parametrize("log", [False, True])
def test_top_coded_areas_are_predicted_above_the_code_and_covered(log):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    price = np.exp(5 + 0.2 * x + rng.normal(0, 0.15, 1000))
    coded = price > 200
    frame = pd.DataFrame({"x": x, "price": np.where(coded, "200+", price.astype(str))})
    found = Linear(log=log).fit(frame, "price").predict_interval(frame)[coded]
    assert found["lower"].min() >= 200
    assert np.mean((found["lower"] < price[coded]) & (price[coded] < found["upper"])) > 0.7


@pytest.mark.parametrize(("name", "ceiling"), [("share", 1), ("pct_owned", 100)])
def test_a_proportion_stays_in_its_range_even_from_a_saved_model(tmp_path, name, ceiling):
    rng = np.random.default_rng(0)
    x = np.linspace(-2, 2, 60)
    frame = pd.DataFrame({"x": x, name: ceiling * np.clip(0.5 + 0.3 * x + rng.normal(0, 0.15, 60), 0, 1)})
    Linear().fit(frame, name).save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    for table in (model.predict_interval(frame), model.validation_[["prediction", "lower", "upper"]]):
        assert (table.min(axis=None), table.max(axis=None)) == (0, ceiling)
    index = frame.assign(index=frame.pop(name) / ceiling * 1.01)
    assert Linear().fit(index, "index").predict_interval(index)["upper"].max() > 1.2


def test_an_estimator_warns_of_fill_values_in_its_own_words():
    frame = pd.DataFrame(np.random.default_rng(0).uniform(5, 9, (40, 2)), columns=["x", "y"])
    frame.loc[3, "x"] = -99
    with pytest.warns(DistcarWarning) as caught:
        Linear().fit(frame, "y").predict(frame)
    assert sum("Give keep=['-99'] if" in str(warning.message) for warning in caught) == 2
    with pytest.warns(DistcarWarning, match="The feature 'x' is -99 in 1 area"):
        Linear(keep=["-99"]).fit(frame, "y")
