import numpy as np
import pytest

from distcar import Debiased, Glmm, OnePass, SparForest
from distcar.compute import Compute, Inline
from tests.made_up_outcomes import FAMILIES, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")

EFFECT = 0.2
MEASURES = {
    "negative-binomial": "relative risk",
    "binomial": "odds ratio",
    "fay-herriot": "difference",
    "gaussian": "difference",
}
METHODS = {Glmm: {}, Debiased: {"trees": 30}, SparForest: {"trees": 30, "iterations": 2}, OnePass: {"trees": 30}}
SHAPES = {"linear": {}, "smooth": {}, "berkson": {"error_sd": 0.1}}


def fit(method, family, frame, graph, **settings):
    settings = (
        {"exposure": "x", "confounders": ["a", "b"], "graph": graph} | FAMILIES[family][0] | METHODS[method] | settings
    )
    return method(**settings).fit(frame, compute=Compute(Inline()))


@pytest.mark.parametrize("family", MEASURES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_family_method_and_shape_finds_the_effect_in_its_own_measure(family, method, shape):
    model = fit(method, family, *outcomes(12), shape=shape, **SHAPES[shape])
    (rise,), is_difference = model.result_.diagnostics["rises"], MEASURES[family] == "difference"
    effect, lower, upper = (
        rise[key] / 1000 if is_difference else np.log(rise[key]) for key in ("rr", "lower", "upper")
    )
    truth = EFFECT * (rise.get("rise") or rise["to"] - rise["from"])
    assert abs(effect - truth) < 3 * (upper - lower) / 3.92 < 1.2 * truth
    assert model.erf_.iloc[0][["rr", "measure"]].tolist() == [0 if is_difference else 1, MEASURES[family]]
    assert MEASURES[family] in model.summary()


@pytest.mark.parametrize("family", ["negative-binomial", "binomial"])
def test_censoring_recovers_what_dropping_small_counts_loses(family):
    (frame, graph), outcome = outcomes(24, shape=lambda frame: 0.5 * frame["x"]), FAMILIES[family][0]["outcome"]
    frame[outcome] = frame[outcome].where(frame[outcome] >= 15)
    censored, dropped = (fit(Glmm, family, frame, graph, censored_below=bound).effects_.iloc[0] for bound in (15, None))
    assert abs(censored["coefficient"] - 0.5) < 2.5 * censored["sd"]
    assert dropped["coefficient"] < censored["coefficient"] - censored["sd"]


@pytest.mark.parametrize("method", METHODS)
def test_regions_get_levels_and_results(method):
    frame, graph = outcomes()
    model = fit(method, "poisson", frame, graph, region="state")
    assert 0.15 < model.parameters_.set_index("name")["mean"]["region_sd"] < 0.45
    observed = frame.groupby("state")["cases"].sum() / frame.groupby("state")["expected"].sum()
    np.testing.assert_allclose(model.regions_.set_index("region")["estimate"][observed.index], observed, rtol=0.1)
