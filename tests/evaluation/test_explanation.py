import numpy as np
import pytest

from distcar import Linear
from distcar.compute import Compute
from distcar.evaluation.explanation import explain
from tests.made_up_prices import PLACE, prices


def test_a_linear_models_importance_and_dependence_follow_its_slopes():
    table = prices(30)
    table["price"] = 3 * table["size"] + table["age"] + np.random.default_rng(1).normal(size=len(table))
    model = Linear(**PLACE).fit(table, "price")
    found = explain(model, model.read(table, "price"), Compute())
    importance = found.importance.set_index("feature")["importance"]
    # Shuffling a standard normal feature with slope b adds 2 b^2 to the squared error.
    assert importance[["size", "age"]].tolist() == pytest.approx([np.sqrt(19) - 1, np.sqrt(3) - 1], rel=0.2)
    assert abs(importance["junk"]) < 0.02
    curve = found.dependence.query("feature == 'size'")
    assert np.polyfit(curve["x"], curve["prediction"], 1)[0] == pytest.approx(3, abs=0.1)
