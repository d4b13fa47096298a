import numpy as np
import pandas as pd
import pytest
from scipy import stats

from distcar import DistcarWarning, InputError, Linear
from tests.made_up_prices import PLACE, prices


def test_slope_and_interval_match_scipy():
    table = prices()
    slope = Linear().fit(table[["size"]], table["price"]).parameters_.set_index("name").loc["size"]
    expected = stats.linregress(table["size"], table["price"])
    assert [slope["mean"], slope["sd"]] == pytest.approx([expected.slope, expected.stderr])
    assert slope["upper"] == pytest.approx(expected.slope + stats.t.ppf(0.975, 142) * expected.stderr)


def test_an_observed_area_is_predicted_as_if_refitted_without_it():
    table = prices()
    validation = Linear(**PLACE, log=True).fit(table, "price").validation_
    for row in (0, 77):
        refitted = Linear(**PLACE, log=True).fit(table.drop(index=row), "price").predict_interval(table.loc[[row]])
        assert validation.loc[row, refitted.columns].tolist() == pytest.approx(refitted.loc[row].tolist())


def test_huge_and_collinear_features_change_nothing():
    table = prices()
    plain = Linear(**PLACE).fit(table, "price").predict(table)
    awkward = table.assign(size=1e9 * table["size"] + 1e10, twice=2 * table["age"])
    with pytest.warns(DistcarWarning, match="No slope for twice"):
        assert Linear(**PLACE).fit(awkward, "price").predict(awkward) == pytest.approx(plain, rel=1e-6)


def test_the_only_area_of_a_category_gets_a_wide_finite_interval():
    table = prices()
    table.loc[5, "kind"] = "castle"
    validation = Linear(**PLACE, log=True).fit(table, "price").validation_
    ratio = validation["upper"] / validation["lower"]
    assert ratio.idxmax() == 5 and ratio[5] < 20


def test_more_terms_than_areas_are_refused():
    with pytest.raises(InputError, match="20 linear terms, too many for the 15 areas"):
        Linear().fit(np.random.default_rng(0).normal(size=(15, 20)), np.arange(15))


def test_glasgow_prices_give_the_published_least_squares(reference_data):
    table = pd.read_csv(reference_data / "glasgow/price.csv")[["price", "crime", "rooms", "sales", "type", "driveshop"]]
    found = Linear(log=True).fit(table, "price").parameters_.set_index("name")["mean"]
    published = {"intercept": 4.342, "rooms": 0.2119, "type=flat": -0.2948, "driveshop": -0.04848}
    assert found[list(published)].tolist() == pytest.approx(list(published.values()), rel=5e-4)
