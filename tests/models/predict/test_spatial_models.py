"""The models that bring space to a forest through features, splines or kriging, as a user meets them."""

import numpy as np
import pandas as pd
import pytest

from distcar.compute import Compute, Inline, Threads
from distcar.errors import DistcarWarning, InputError
from distcar.models.predict.registry import load_model, make_model

pytestmark = pytest.mark.filterwarnings("ignore::distcar.errors.DistcarWarning", "error::RuntimeWarning")

SPLINES = ["tprs", "forest-tprs", "tprs-forest", "forest-with-tprs", "spatial-forest-pl", "spatial-forest-np"]
MODELS = [*SPLINES, "lag-forest", "esf-forest", "kriging-pls"]


def areas(count, seed=0, spatial=1.0):
    """Astride the 180th meridian, where degrees taken as a plane would tear the surface."""
    random = np.random.default_rng(seed)
    (east, north), (a, b) = random.uniform(-1, 1, (2, count)), random.normal(size=(2, count))
    X = pd.DataFrame({"longitude": (5 * east) % 360 - 180, "latitude": 5 * north - 20, "a": a, "b": b})
    return X, 10 + 0.5 * a + spatial * (np.sin(3 * east) + np.cos(3 * north)) + 0.3 * random.normal(size=count)


def model(name, trees=30, **settings):
    made = make_model(name, coords=["longitude", "latitude"], **settings)
    return made.set_params(trees=trees) if hasattr(made, "trees") else made


@pytest.mark.parametrize("name", MODELS)
def test_it_learns_the_surface_covers_new_areas_and_survives_saving(name, tmp_path):
    (X, y), (new, truth) = areas(200), areas(1500, seed=1)
    fitted = model(name).fit(X, y, compute=Compute(Inline()))
    found = fitted.predict_interval(new)
    # Without the surface, the error would be 1.05.
    assert np.sqrt(np.mean((found["prediction"] - truth) ** 2)) < 0.7
    assert 0.91 < ((found["lower"] <= truth) & (truth <= found["upper"])).mean() < 0.99
    assert (fitted.validation_ is not None) == fitted.gives_held_out

    fitted.save(tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    np.testing.assert_allclose(loaded.predict_interval(new[5:6]), found[5:6], rtol=1e-9)
    threaded = model(name).fit(X, y, compute=Compute(Threads(3)))
    np.testing.assert_array_equal(threaded.predict_interval(new), found)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("layout", ["few", "repeated", "in a line", "all but touching"])
def test_awkward_places_give_sensible_predictions(name, layout):
    X, y = areas(10 if layout == "few" else 40)
    X["longitude"], X["latitude"] = {
        "few": (np.arange(10) % 3, np.arange(10) // 3),
        "repeated": (np.arange(40) % 3, np.arange(40) % 2),
        "in a line": (np.arange(40), 2 * np.arange(40)),
        "all but touching": (np.arange(40) % 3 + 1e-9 * np.sin(np.arange(40)), np.arange(40) % 2),
    }[layout]
    X = X.rename(columns={"longitude": "x", "latitude": "y"}).assign(same=1.0)
    fitted = model(name, trees=8).set_params(coords=["x", "y"], crs=27700).fit(X, y)
    found = fitted.predict_interval(X.assign(x=X["x"] + 0.01))
    assert (abs(found["prediction"] - y) < 1.5 * np.ptp(y)).all()
    assert (found["upper"] - found["lower"]).between(0.1, 10 * np.ptp(y)).all()


@pytest.mark.parametrize("name", ["forest", "tprs", "forest-with-tprs", "kriging-pls"])
def test_a_wild_value_does_not_widen_its_own_limits(name):
    X, y = areas(30)
    y[X["latitude"].sub(-20).abs().argmin()] += 100
    wild = model(name).fit(X, y).validation_.iloc[y.argmax()]
    assert wild["upper"] < wild["observed"] - 30


@pytest.mark.parametrize("name", ["tprs", "forest-tprs", "spatial-forest-np", "kriging-pls"])
def test_intervals_widen_away_from_the_data(name):
    X, y = areas(100)
    found = model(name, trees=15).fit(X, y).predict_interval(pd.concat([X[:1], X[:1].assign(latitude=10.0)]))
    near, far = found["upper"] - found["lower"]
    assert far > 1.5 * near


@pytest.mark.parametrize("name", ["spatial-forest-pl", "spatial-forest-np"])
def test_the_spatial_share_follows_the_data(name):
    flat, hilly = (model(name).fit(*areas(120, spatial=size)).fitted_.diagnostics for size in (0, 1))
    assert flat["spline_degrees_of_freedom"] < 10 < hilly["spline_degrees_of_freedom"]


@pytest.mark.parametrize("name", ["lag-forest", "esf-forest"])
def test_with_nothing_to_go_on_it_says_so_and_predicts_the_mean(name):
    X, y = areas(100, spatial=0)
    with pytest.warns(DistcarWarning, match="lasso kept no"):
        fitted = model(name).fit(X[["longitude", "latitude"]], y)
    np.testing.assert_allclose(fitted.predict(X), y.mean(), atol=0.05)


@pytest.mark.parametrize(
    ("name", "settings", "note"),
    [
        ("tprs", {}, "features play no part"),
        ("kriging-pls", {"components": 7}, "support 2 components, not 7"),
        ("spatial-forest-np", {"min_node": 2, "trees": 3}, "min_node of 2 acts as 9"),
    ],
)
def test_what_cannot_be_honoured_is_noted(name, settings, note):
    with pytest.warns(DistcarWarning, match=note):
        model(name, **settings).fit(*areas(50))


@pytest.mark.parametrize(
    ("name", "count", "settings", "change", "message"),
    [
        ("spatial-forest-pl", 2001, {}, {}, "at most 2,000 areas"),
        ("spatial-forest-np", 2001, {}, {}, "at most 2,000 areas"),
        ("kriging-pls", 7001, {}, {}, "at most 7,000 areas"),
        ("tprs", 30, {"basis": 30}, {}, "less than the 30 areas"),
        ("lag-forest", 30, {"lags": [3, 20]}, {}, "at most 6"),
        ("lag-forest", 30, {"lags": [0]}, {}, "'lags'"),
        ("forest-tprs", 30, {}, {"a": 1.0, "b": 2.0}, "feature that varies"),
        *[
            (name, 30, {}, {"longitude": 1.0, "latitude": 2.0}, "5 different places")
            for name in ("tprs", "esf-forest", "kriging-pls")
        ],
    ],
)
def test_what_cannot_be_fitted_is_refused(name, count, settings, change, message):
    X, y = areas(count)
    with pytest.raises(InputError, match=message):
        model(name, **settings).fit(X.assign(**change), y)
