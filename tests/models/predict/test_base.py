import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from distcar import Car, CarForest, DistcarWarning, Forest, InputError, Linear
from tests.made_up_prices import PLACE, hide, lattice, prices


@pytest.mark.usefixtures("no_stretch")
def test_grid_search_finds_the_better_setting():
    table = prices()
    model = CarForest(**PLACE, log=True, trees=20, iterations=1)
    search = GridSearchCV(model, {"min_node": np.array([5, 500])}, cv=2).fit(
        table.drop(columns="price"), table["price"]
    )
    assert is_regressor(model)
    assert search.best_params_ == {"min_node": 5}


def test_a_clone_has_the_settings_and_not_the_fit():
    model = Forest(**PLACE, trees=20, mtry=2).fit(prices(), "price")
    twin = clone(model)
    assert twin.get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        twin.predict(prices())


def test_a_target_left_in_the_frame_is_not_a_feature():
    table = hide(prices())
    assert Linear(**PLACE).fit(table, table["price"]).fitted_.features == ["size", "age", "junk", "kind"]


def test_a_matrix_will_do_for_a_frame():
    features = np.random.default_rng(0).normal(size=(30, 2))
    assert Linear().fit(features, features @ [1, 2]).predict(np.array([[1.0, 1.0]])) == pytest.approx([3])


@pytest.mark.parametrize(
    ("model", "change", "complaint"),
    [
        (Forest(trees=0), {}, "'trees': input should be greater than or equal to 1; got 0"),
        (Forest(mtry=[2, 3]), {}, "'mtry'"),
        (Forest(trees=10.0), {}, "'trees'"),
        (Linear(level=95), {}, "'level'"),
        (Linear(id="area", log=True), {"price": lambda t: t["price"].mask(t.index == 3, 0)}, "zero or negative.*A0003"),
        (Linear(), {"price": 7.0}, "nothing to learn"),
        (Linear(), {"price": lambda t: t["price"].where(t.index < 6)}, "Only 6 areas"),
        (Car(), {}, "needs to know where the areas are"),
        (Car(**PLACE, neighbours=144), {}, "too few for 144 neighbours"),
        (Car(**PLACE), {"east": 1000.0, "north": 1000.0}, "same point"),
        (CarForest(**PLACE, linear=["sise"]), {}, "Did you mean 'size'"),
    ],
)
@pytest.mark.filterwarnings("ignore::distcar.errors.DistcarWarning")
def test_bad_input_is_refused_in_the_users_terms(model, change, complaint):
    with pytest.raises(InputError, match=complaint):
        model.fit(prices().assign(**change), "price")


def test_new_areas_unlike_the_training_areas_are_named():
    model = Linear(**PLACE).fit(prices(), "price")
    new = prices().head(3).assign(kind=["town", "castle", "farm"], size=[0, 0, 50], east=[9e6, 0, 0])
    with pytest.warns(DistcarWarning) as caught:
        model.predict(new)
    category, feature, place = (str(warning.message) for warning in caught)
    assert "castle" in category
    assert "size" in feature and "A0002" in feature
    assert "A0000" in place


def test_an_area_is_found_in_the_graph_whatever_the_order_of_the_rows():
    table = hide(prices()).drop(columns=["area", "east", "north"])
    model = Car(graph=lattice(), log=True).fit(table, "price")
    shuffled = table.sample(40, random_state=0)
    pd.testing.assert_frame_equal(model.predict_interval(shuffled), model.predict_interval(table).loc[shuffled.index])
    with pytest.raises(InputError, match="not in the graph"):
        model.predict(shuffled.reset_index(drop=True))


def test_boundaries_serve_areas_inside_the_graph_and_beyond_it():
    table = prices()
    squares = [
        box(1000 * (row // 12), 1000 * (row % 12), 1000 * (row // 12 + 1), 1000 * (row % 12 + 1)) for row in table.index
    ]
    areas = gpd.GeoDataFrame(table.drop(columns=["east", "north"]), geometry=squares, crs=27700)
    model = Car(id="area", log=True).fit(hide(areas[:132]), "price")
    assert np.corrcoef(model.predict(areas[2:132:5]), table["price"][2:132:5])[0, 1] > 0.8
    assert np.corrcoef(model.predict(areas[132:]), table["price"][132:])[0, 1] > 0.7
    with pytest.raises(InputError, match="projected coordinates"):
        model.predict(areas.to_crs(4326))
    with pytest.raises(InputError, match="Reproject"):
        model.predict(areas.to_crs(3857))


def test_the_summary_names_the_model_and_its_terms():
    text = Car(**PLACE, log=True).fit(prices(), "price").summary()
    assert "car for the logarithm of price: 144 areas, 4 features" in text
    assert "kind=town" in text


def test_the_predict_job_does_not_import_scikit_learn():
    code = "import sys, distcar.jobs.predict, distcar.models.predict.car_forest; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
