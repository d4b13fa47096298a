import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone

from distcar import Debiased, DistcarWarning, Glmm, OnePass, SparForest
from distcar.compute import Compute, Inline, Threads
from distcar.forest.grow import Ensemble
from distcar.models.erf.spar_forest import _pool
from tests.models.erf.areas import COLUMNS, EFFECT, simulate

pytestmark = pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")


def fit(method, frame, graph, compute=None, **settings):
    trees = {} if method is Glmm else {"trees": 200}
    return method(**{**COLUMNS, **trees, **settings}, graph=graph).fit(frame, compute=compute or Compute(Inline()))


def error_in_sds(model, truth=EFFECT):
    return (model.effects_["coefficient"][0] - truth) / model.effects_["sd"][0]


@pytest.mark.parametrize("method", [SparForest, Debiased, Glmm, OnePass])
def test_every_method_finds_an_unconfounded_effect_and_the_risks(method):
    frame, graph = simulate()
    model = fit(method, frame, graph, increment=2.5)
    effect = model.effects_.iloc[0]
    assert abs(error_in_sds(model)) < 3
    assert effect["sd"] < 0.012
    assert effect["rr"] == pytest.approx(np.exp(2.5 * effect["coefficient"]))
    assert model.erf_.iloc[0][["x", "rr", "lower", "upper"]].tolist() == [frame["x"].min(), 1, 1, 1]
    assert 0.9 < frame["true_risk"].between(model.risks_["lower"], model.risks_["upper"]).mean() <= 1
    assert ((model.risks_["exceedance"] > 0.975) == (model.risks_["lower"] > 1)).all()
    assert model.fit_["converged"][0]
    assert "relative risk" in model.summary()


def test_debiased_is_right_where_the_published_method_is_not():
    frame, graph = simulate(30, dependence=0.8)
    assert error_in_sds(fit(SparForest, frame, graph, iterations=6)) > 3
    debiased = fit(Debiased, frame, graph)
    assert abs(error_in_sds(debiased)) < 2.5
    assert debiased.effects_["sd"][0] < 0.004
    assert "a x b" in debiased.result_.diagnostics["terms"]
    assert debiased.result_.diagnostics["exposure_explained"]["x"] == pytest.approx(0.5, abs=0.08)


def test_the_loop_stops_by_the_papers_rule_and_says_when_it_has_not():
    frame, graph = simulate()
    model = fit(SparForest, frame, graph)
    slopes = model.iterations_.groupby("iteration").apply(
        lambda curve: np.log(curve["rr"].iloc[-1]) / np.ptp(curve["x"]), include_groups=False
    )
    changes = np.abs(np.diff(slopes)) * np.abs(frame["x"] - frame["x"].mean()).mean()
    assert changes[-1] < 0.0005 <= changes[:-1].min()
    assert set(model.importance_["feature"]) == {"a", "b", "c"}
    with pytest.warns(DistcarWarning, match="did not converge in 2 iterations"):
        assert not fit(SparForest, frame, graph, iterations=2, tolerance=1e-9).fit_["converged"][0]


def test_sub_forests_are_pooled_by_their_out_of_bag_counts():
    def part(sums, counts):
        return Ensemble(np.array(sums, float), np.array(counts), np.zeros(0), 10, np.zeros(1))

    forest, response = _pool([part([3, 0], [3, 0]), part([5, 8], [1, 4])], np.array([[1.0, 9], [5, 2]]))
    assert forest.oob.tolist() == [2, 2]
    assert response.tolist() == [2, 2]


@pytest.mark.parametrize("method", [SparForest, Debiased])
def test_shifting_the_exposure_or_adding_workers_changes_nothing(method):
    frame, graph = simulate(12)
    plain = fit(method, frame, graph, trees=50)
    threaded = fit(method, frame, graph, Compute(Threads(3)), trees=50)
    pd.testing.assert_frame_equal(plain.risks_, threaded.risks_, check_exact=True)
    shifted = fit(method, frame.assign(x=frame["x"] + 1024), graph, trees=50)
    assert shifted.effects_["coefficient"][0] == pytest.approx(plain.effects_["coefficient"][0], abs=5e-4)


@pytest.mark.parametrize("method", [SparForest, Debiased])
def test_a_smooth_curve_follows_a_threshold(method):
    def curve(x):
        return 0.3 * np.tanh(2 * x)

    frame, graph = simulate(curve=curve)
    model = fit(method, frame, graph, shape="smooth", trees=50)
    middle = model.erf_[model.erf_["x"].abs() < 2]
    assert np.ptp(np.log(middle["rr"]) - curve(middle["x"])) < 0.1
    assert model.effects_.empty


@pytest.mark.parametrize("method", [SparForest, Debiased])
def test_expected_counts_of_one_to_three(method):
    frame, graph = simulate(30, expected=(1, 3), curve=lambda x: 0.25 * x)
    assert (frame["cases"] == 0).mean() > 0.12
    assert abs(error_in_sds(fit(method, frame, graph, trees=50), 0.25)) < 2.5


@pytest.mark.parametrize("method", [SparForest, Debiased, Glmm])
def test_censoring_recovers_what_dropping_small_counts_loses(method):
    frame, graph = simulate(24, expected=(4, 16), curve=lambda x: 0.3 * x)
    frame["cases"] = frame["cases"].where(frame["cases"] >= 10)
    assert frame["cases"].isna().mean() > 0.4
    quick = {} if method is Glmm else {"trees": 50}
    assert abs(error_in_sds(fit(method, frame, graph, censored_below=10, **quick), 0.3)) < 2.5
    assert error_in_sds(fit(Glmm, frame, graph), 0.3) < -3


def test_berkson_error_takes_its_share_of_the_overdispersion():
    frame, graph = simulate(curve=lambda x: 0.3 * x)
    random = np.random.default_rng(1)
    true = frame["x"] + random.normal(0, 0.6, len(frame))
    frame["cases"] = random.poisson(frame["expected"] * np.exp(0.3 * true))
    frame["monitor"] = true.where(frame.index % 2 == 0)
    given = fit(Glmm, frame, graph, shape="berkson", error_sd=0.6)
    estimated = fit(Glmm, frame, graph, shape="berkson", measured="monitor")
    spatial_sd = [m.parameters_.set_index("name")["mean"]["spatial_sd"] for m in (given, fit(Glmm, frame, graph))]
    assert abs(error_in_sds(given, 0.3)) < 2.5
    assert spatial_sd[0] < spatial_sd[1] / 2
    by_hand = fit(Glmm, frame, graph, shape="berkson", error_sd=(frame["monitor"] - frame["x"]).std())
    assert error_in_sds(estimated, by_hand.effects_["coefficient"][0]) == pytest.approx(0, abs=1e-6)
    assert any("from 200 areas" in note for note in estimated.notes_)
    assert abs(error_in_sds(fit(Debiased, frame, graph, shape="berkson", error_sd=0.6, trees=20), 0.3)) < 2.5


def test_a_gap_in_risk_between_components_is_not_credited_to_the_exposure():
    frame, graph = simulate(curve=lambda x: 0 * x)
    east = (frame["east"] >= 10).to_numpy()
    banks = sparse.csr_array(graph.toarray() * (east[:, None] == east))
    frame["x"] = 0.3 * frame["x"] + east
    frame["cases"] = np.random.default_rng(0).poisson(frame["expected"] * np.exp(0.3 * east + 0.1 * frame["a"] ** 2))
    assert abs(error_in_sds(fit(Glmm, frame, banks), 0)) < 2.5


def test_joint_exposures_linear_confounders_leroux_and_priors():
    frame, graph = simulate()
    frame["w"] = 1000 * np.random.default_rng(4).normal(size=len(frame))
    frame["kind"] = np.where(frame.index % 3 == 0, "town", "country")
    risk = frame["true_risk"] * np.exp(-1e-4 * frame["w"] + 0.2 * (frame["kind"] == "town"))
    frame["cases"] = np.random.default_rng(5).poisson(frame["expected"] * risk)
    model = fit(
        SparForest, frame, graph, exposure=["x", "w"], linear="kind", spatial="leroux", prior="rho=beta(90, 10)"
    )
    found = model.parameters_.drop_duplicates("name").set_index("name")
    for name, truth in {"x": EFFECT, "w": -1e-4, "kind=town": 0.2, "rho": 0.9}.items():
        assert abs(found["mean"][name] - truth) < 3 * found["sd"][name]
    assert found["sd"]["rho"] < 0.04
    assert model.effects_["exposure"].tolist() == ["x", "w"]


def test_a_category_with_no_cases_does_not_sink_the_fit():
    frame, graph = simulate(12, expected=(3, 9))
    frame["kind"] = np.where(frame.index < 4, "empty", "other")
    frame.loc[:3, "cases"] = 0
    assert abs(error_in_sds(fit(Glmm, frame, graph, confounders=["a", "kind"]))) < 3


def test_scikit_learn_can_clone_it():
    assert clone(SparForest(**COLUMNS, mtry=[1, 2])).get_params()["mtry"] == [1, 2]
