import numpy as np
import pytest

from distcar import Forest
from distcar.models.predict.grf import GeographicalForest
from tests.made_up_prices import PLACE, hide, prices


def test_with_no_local_weight_it_is_the_forest():
    table = prices()
    found = GeographicalForest(**PLACE, trees=20, local_weight=0).fit(table, "price").predict_interval(table[:5])
    assert found.equals(Forest(**PLACE, trees=20).fit(table, "price").predict_interval(table[:5]))


def test_a_local_forest_sees_only_the_nearest_areas():
    table = prices()
    model = GeographicalForest(**PLACE, trees=20, bandwidth=15, local_weight=1)
    far_changed = table.assign(price=table["price"].mask(table["east"] > 7000, 1.0))
    assert model.fit(far_changed, "price").predict(table[:12]) == pytest.approx(
        model.fit(table, "price").predict(table[:12])
    )


def test_a_prediction_does_not_depend_on_what_else_is_asked_for():
    table = prices()
    model = GeographicalForest(**PLACE, trees=20, bandwidth=30).fit(hide(table), "price")
    asked = table.iloc[[7, 102, 7, 42]].assign(area=list("abcd"), size=[0.0, 1, 2, -1])
    assert model.predict(asked) == pytest.approx(np.concatenate([model.predict(asked.iloc[[row]]) for row in range(4)]))
