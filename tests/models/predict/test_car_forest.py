import numpy as np
import pandas as pd
import pytest

from distcar import CancelledError, CarForest, DistcarWarning, Forest, Linear, SarForest
from distcar.compute import Compute, Inline, Threads
from distcar.evaluation.scores import score
from distcar.models.predict import stretch
from tests.made_up_prices import PLACE, hide, lattice, prices


@pytest.mark.parametrize("kind", [CarForest, SarForest])
@pytest.mark.parametrize("place", ["centroids", "graph"])
def test_it_beats_a_linear_model_with_honest_intervals(kind, place):
    table = prices(30)
    linear = Linear(**PLACE, log=True).fit(hide(table, 3), "price").predict(table[2::3])
    roles = PLACE if place == "centroids" else {"id": "area", "graph": lattice(30)}
    table = table if place == "centroids" else table.drop(columns=["east", "north"])
    model = kind(**roles, log=True, trees=50, mtry=6, iterations=2).fit(hide(table, 3), "price")
    new = score(model.predict_interval(table[2::3]).assign(observed=table["price"]))
    assert new["rmse"] < 0.65 * np.sqrt(np.mean((linear - table["price"][2::3]) ** 2))
    assert 0.91 < new["coverage"] < 0.99
    assert 0.92 < score(model.validation_)["coverage"] < 0.98


@pytest.mark.usefixtures("no_stretch")
def test_every_iteration_is_kept_and_feeding_back_helps():
    table = prices(20, noise=0.25)
    table["price"] *= np.exp(np.sin(table["east"] / 4000))
    model = CarForest(**PLACE, log=True, trees=50, mtry=6, iterations=3).fit(table, "price")
    rounds, state = model.tables_["rounds"], model.fitted_.state
    assert state.forest_effects.shape == state.spatial_effects.shape == (3, 400)
    assert rounds["iteration"].tolist() == [1, 2, 3]
    assert rounds["rmse"].iloc[-1] < 0.95 * rounds["rmse"].iloc[0]
    assert set(model.tables_["importance"]["feature"][:2]) == {"size", "age"}


@pytest.mark.usefixtures("no_stretch")
def test_by_default_it_stops_before_iterating_does_harm():
    table, model = prices(20), CarForest(**PLACE, log=True, trees=50)
    with pytest.warns(DistcarWarning, match="higher after 4 iterations than after 1"):
        model.with_settings(iterations=4).fit(table, "price")
    once = model.with_settings(iterations=1).fit(table, "price")
    assert model.fit(table, "price").fitted_.diagnostics["iterations"] == 1
    assert len(model.tables_["rounds"]) == 4
    assert model.predict_interval(table).equals(once.predict_interval(table))


@pytest.mark.usefixtures("no_stretch")
def test_a_linear_term_gets_its_slope_and_leaves_the_forest():
    model = CarForest(**PLACE, log=True, trees=50, iterations=4, linear=["size", "kind"]).fit(prices(20), "price")
    found = model.parameters_.set_index("name")
    assert found.loc["size", "mean"] == pytest.approx(0.3, abs=0.02)
    assert found.loc["kind=town", "mean"] == pytest.approx(0.2, abs=0.05)
    assert set(model.tables_["importance"]["feature"]) == {"age", "junk"}


@pytest.mark.parametrize("model", [CarForest(**PLACE, trees=120, iterations=2), Forest(**PLACE, trees=120)], ids=repr)
def test_the_seed_alone_decides_the_numbers(model):
    table = hide(prices())
    one, three = (model.fit(table, "price", compute=Compute(b)).predict_interval(table) for b in (Inline(), Threads(3)))
    pd.testing.assert_frame_equal(one, three, check_exact=True)
    assert not model.with_settings(seed=1).fit(table, "price").predict_interval(table).equals(one)


def test_a_stopped_fit_resumes_from_its_last_iteration(tmp_path):
    class Counting(Inline):
        forests = 0

        def submit(self, pool, unit, *args):
            self.forests += pool == "forest"
            return super().submit(pool, unit, *args)

    table, model = hide(prices()), CarForest(**PLACE, trees=20, iterations=3)
    stopped = Compute(Inline(), lambda progress: progress.done == 2 and stopped.cancelled.set(), checkpoints=tmp_path)
    with pytest.raises(CancelledError):
        model.fit(table, "price", compute=stopped)
    backend = Counting()
    resumed = model.fit(table, "price", compute=Compute(backend, checkpoints=tmp_path)).predict_interval(table)
    assert backend.forests == 1 + stretch.FOLDS
    pd.testing.assert_frame_equal(resumed, model.fit(table, "price").predict_interval(table), check_exact=True)
