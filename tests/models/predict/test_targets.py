import warnings

import numpy as np
import pandas as pd
import pytest

from distcar import DistcarWarning, Linear


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    rooms = rng.uniform(2, 8, 60)
    columns = {"id": [f"A{row}" for row in range(60)], "rooms": rooms, "price": 30 * rooms + rng.uniform(50, 200, 60)}
    return pd.DataFrame(columns, index=rng.permutation(60))


def fit(X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DistcarWarning)
        model = Linear(id="id").fit(X, y)
    return model, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "made",
    [
        lambda price: price.to_numpy(),
        lambda price: price.tolist(),
        lambda price: price.to_frame(),
        np.log,
        lambda price: np.log1p(price.to_numpy()),
        lambda price: price.to_numpy() / 1000,
        lambda price: ((price - price.mean()) / price.std()).to_numpy(),
        lambda price: price.clip(upper=300),
        lambda price: np.where(np.arange(60) < 9, np.nan, price),
    ],
)
def test_the_column_that_y_was_made_from_is_no_feature(frame, made):
    y = made(frame["price"])
    model, honest = fit(frame, y)[0], fit(frame.drop(columns="price"), y)[0]
    assert model.fitted_.features == ["rooms"]
    np.testing.assert_array_equal(model.predict(frame), honest.predict(frame))


def test_a_column_that_only_follows_y_closely_stays_and_is_warned_of(frame):
    model, said = fit(frame, frame["price"].to_numpy() + frame["rooms"].to_numpy())
    assert model.fitted_.features == ["rooms", "price"]
    assert "'price' all but gives the target" in said
    assert "leave it out of X" in said


@pytest.mark.parametrize("labels", ["index", "id"])
def test_a_series_in_another_order_is_matched_by_its_labels(frame, labels):
    X, y = frame.drop(columns="price"), (frame if labels == "index" else frame.set_index("id"))["price"]
    straight, silence = fit(X, y)
    model, said = fit(X, y.sort_values())
    np.testing.assert_array_equal(model.predict(X), straight.predict(X))
    assert (silence, "y is in another order" in said) == ("", True)
    with pytest.warns(DistcarWarning, match="another order"):
        assert model.score(X, y.sort_values()) == straight.score(X, y)


def test_other_labels_go_by_position_with_a_warning(frame):
    assert "matched by position" in fit(frame.drop(columns="price"), frame["price"].set_axis(frame.index + 1))[1]
