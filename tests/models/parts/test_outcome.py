import numpy as np
import pytest
from scipy import optimize, stats

from distcar import Glmm, InputError, SparForest
from distcar.data.assembly.study import study_from_frame
from distcar.posterior.likelihoods import Poisson
from tests.models.erf.areas import COLUMNS, simulate


def pose(changes, method=Glmm, rows=None, **settings):
    frame, _ = simulate(8)
    for (column, row), value in changes.items():
        if isinstance(value, str):
            frame[column] = frame[column].astype(object)
        frame.loc[row if row is not None else frame.index, column] = value
    study = study_from_frame(frame[:rows], id="area", coords=["east", "north"])
    return method(**COLUMNS | settings).pose(study)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({("cases", 3): -1}, {}, r"'cases' is negative in 1 area \(A0003\)"),
        ({("cases", 3): 2.5}, {}, r"not a whole number in 1 area \(A0003\)"),
        ({("expected", 5): 0}, {}, r"'expected' is zero in 1 area \(A0005\) with cases"),
        ({("expected", 5): -2}, {}, r"negative or infinite in 1 area \(A0005\)"),
        ({("cases", None): 0}, {}, "zero in every area"),
        ({("x", None): 4}, {}, "does not vary"),
        ({("cases", 2): np.nan, ("expected", 2): np.nan}, {"censored_below": 10}, "filled for every area"),
        ({}, {"exposure": "xx"}, "Did you mean 'x'"),
        ({}, {"exposure": "a"}, "both an exposure and a confounder"),
        ({}, {"confounders": ["cases"]}, "is the outcome"),
        ({}, {"confounders": ["area"]}, "is text with 64 different values"),
        ({}, {"population": "expected"}, "not both"),
        ({}, {"shape": "berkson"}, "--error-sd"),
        ({}, {"increment": [1, 2]}, "--increment has 2 values"),
        ({}, {"rows": 8}, "Only 8 areas"),
        ({}, {"method": SparForest, "mtry": 4}, "only 3 confounders"),
    ],
)
def test_bad_input_is_refused_in_the_users_terms(changes, settings, message):
    with pytest.raises(InputError, match=message):
        pose(changes, **settings)


def test_areas_that_tell_nothing_stay_in_the_graph_and_are_named():
    problem = pose({("expected", 1): 0, ("cases", 1): 0, ("x", 2): np.nan, ("cases", 3): np.nan})
    assert np.flatnonzero(~problem.live).tolist() == [1, 2, 3]
    assert len(problem.graph) == 64
    assert all(any(area in note for note in problem.notes) for area in ("A0001", "A0002", "A0003"))


def test_marks_in_the_cells_say_what_is_censored():
    changes = {("cases", 0): "<5", ("cases", 1): "Suppressed", ("cases", 2): np.nan}
    assert pose(changes).likelihood.below[:3].tolist() == [5, 0, 0]
    assert pose(changes, censored_below=10).likelihood.below[:3].tolist() == [5, 10, 0]


def test_a_blank_in_a_large_area_is_unknown_rather_than_small():
    problem = pose({("cases", 0): np.nan, ("cases", 1): np.nan, ("expected", 1): 9}, censored_below=10)
    assert problem.likelihood.below[:2].tolist() == [0, 10]
    assert any("A0000" in note and "unknown, not as small" in note for note in problem.notes)


def test_the_overall_risk_maximises_the_censored_likelihood():
    random = np.random.default_rng(0)
    expected = random.uniform(2, 20, 300)
    counts = random.poisson(0.8 * expected).astype(float)
    hidden = counts < 10

    def loss(risk):
        terms = np.where(
            hidden, stats.poisson.logcdf(9, risk * expected), stats.poisson.logpmf(counts, risk * expected)
        )
        return -terms.sum()

    found = Poisson(np.where(hidden, np.nan, counts), expected, 10.0 * hidden).overall_level()
    assert found == pytest.approx(optimize.minimize_scalar(loss, bounds=(0.1, 3)).x, abs=1e-4)


def test_a_zero_count_is_half_a_case_in_the_forests_response():
    ratios = Poisson(np.array([0, 3, np.nan]), np.array([2.0, 1.5, 4.0])).empirical_predictor(0.0)
    np.testing.assert_allclose(ratios, [np.log(0.25), np.log(2), 0])
