import numpy as np
import pytest

import distcar
from tests.made_up_prices import PLACE, hide, prices

pytestmark = pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")


@pytest.fixture(scope="module")
def table():
    """Regions are scattered over the map, so that no spatial effect can stand in for them."""
    table, random = prices(16), np.random.default_rng(1)
    codes = random.integers(0, 30, len(table))
    return table.assign(
        state=[f"{code:02}" for code in codes], price=table["price"] * np.exp(random.normal(0, 0.5, 30)[codes])
    )


def error(model, table):
    return np.sqrt(np.mean(np.log(model.predict(table[2::5]) / table["price"][2::5]) ** 2))


@pytest.mark.parametrize(
    ("name", "settings"), [("car", {}), ("car-forest", {"trees": 30}), ("auto", {"trees": 20, "folds": 3})]
)
@pytest.mark.usefixtures("no_stretch")
def test_levels_for_regions_help_and_survive_saving(table, name, settings, tmp_path):
    model = distcar.make_model(name, **PLACE, log=True, **settings)
    without = error(model.fit(hide(table).drop(columns="state"), "price"), table)
    model.set_params(region="state").fit(hide(table), "price").save(tmp_path / "model")
    assert error(model, table) < 0.75 * without
    assert not [feature for feature in model.fitted_.encoder.names if "state" in feature]
    respelled = table.assign(state=table["state"].astype(int))
    assert distcar.load_model(tmp_path / "model").predict_interval(respelled).equals(model.predict_interval(table))


def test_an_area_in_a_new_region_gets_a_wider_interval(table):
    model = distcar.Car(**PLACE, log=True, region="state").fit(hide(table), "price")
    known, new = (model.predict_interval(rows[2::5]) for rows in (table, table.assign(state="elsewhere")))
    assert (np.log(new["upper"] / new["lower"]) > 1.5 * np.log(known["upper"] / known["lower"])).all()
    assert model.parameters_.set_index("name")["mean"]["region_sd"] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("car", {}), ("car-forest", {"trees": 5, "iterations": 1}), ("auto", {"trees": 5, "folds": 2})],
)
@pytest.mark.usefixtures("no_stretch")
def test_a_region_that_the_fit_never_saw_is_named(table, name, settings):
    model = distcar.make_model(name, **PLACE, log=True, region="state", **settings).fit(table[:60], "price")
    with pytest.warns(
        distcar.DistcarWarning, match=r"1 region \(Erewhon\).* 2 of the areas to predict \(A0001, A0002\)"
    ):
        model.predict(table[:3].assign(state=[table["state"][0], "Erewhon", "Erewhon"]))
    assert model.cautions(model.read(table[:60], "price")) == []


def test_a_model_with_no_spatial_effect_takes_the_region_as_a_feature(table):
    assert "state=07" in distcar.Linear(**PLACE, region="state").fit(table, "price").parameters_["name"].tolist()
