import numpy as np
import pandas as pd
import pytest

from distcar import Car, DistcarWarning
from tests.made_up_prices import PLACE, hide, lattice, prices


@pytest.mark.filterwarnings("ignore::distcar.errors.DistcarWarning")
def test_glasgow_prices_give_the_slopes_published_with_carbayes(reference_data):
    table = pd.read_csv(reference_data / "glasgow/price.csv").drop(columns=["name", "easting", "northing"])
    model = Car(id="IZ", graph=reference_data / "glasgow/price.gal", log=True).fit(table, "price")
    found = model.parameters_.set_index("name")
    published = {
        "intercept": (4.13372, 3.86401, 4.40626),
        "rooms": (0.23364, 0.18157, 0.28404),
        "type=flat": (-0.29463, -0.40660, -0.18623),
        "driveshop": (0.00355, -0.03087, 0.03815),
    }
    for name, values in published.items():
        assert found.loc[name, ["mean", "lower", "upper"]].tolist() == pytest.approx(
            values, abs=0.2 * found.loc[name, "sd"]
        )


def test_the_targets_units_do_not_matter():
    table = hide(prices())
    features = table.drop(columns="price")
    # Negative, since values between 0 and 1 would be taken for proportions, and kept within that range.
    pounds, billions = (Car(**PLACE).fit(features, table["price"] * unit) for unit in (-1, -1e-9))
    assert 1e9 * billions.predict_interval(table).to_numpy() == pytest.approx(pounds.predict_interval(table), rel=1e-4)


def test_an_observed_area_is_predicted_as_if_its_value_were_missing():
    table = prices().drop(columns=["east", "north"])
    model = Car(id="area", graph=lattice(), log=True)
    validation = model.fit(table, "price").validation_
    for row in (30, 77):
        hidden = table.assign(price=table["price"].mask(table.index == row))
        refitted = model.fit(hidden, "price").predict_interval(table.loc[[row]])
        assert validation.loc[row, refitted.columns].tolist() == pytest.approx(refitted.loc[row].tolist(), rel=0.02)


def test_with_no_noise_the_spatial_effect_carries_the_uncertainty():
    table = prices(20, noise=0.0)[["area", "east", "north"]]
    table["price"] = np.exp(np.sin(table["east"] / 1500) + np.cos(table["north"] / 1300))
    model = Car(**PLACE, log=True).fit(hide(table), "price")
    found, truth = model.predict_interval(table[2::5]), table["price"][2::5]
    assert truth.between(found["lower"], found["upper"]).mean() > 0.9
    assert np.log(found["upper"] / found["lower"]).min() > 3 * 3.92 * model.fitted_.diagnostics["noise_sd"]


def test_areas_cut_off_from_all_data_get_the_spread_of_the_map():
    table = prices().drop(columns=["east", "north"])
    graph = lattice().tolil()
    graph[:4], graph[:, :4] = 0, 0
    graph[0, 1] = graph[1, 0] = graph[2, 3] = graph[3, 2] = 1
    hidden = table.assign(price=table["price"].mask(table.index.isin([1, 2, 3])))
    with pytest.warns(DistcarWarning, match="components"):
        model = Car(id="area", graph=graph.tocsr(), log=True).fit(hidden, "price")
    found = pd.concat([model.validation_[:1], model.predict_interval(table[2:4])])
    usual = np.log(model.validation_["upper"] / model.validation_["lower"]).median()
    assert np.log(found["upper"] / found["lower"]).between(1.1 * usual, 2 * usual).all()
