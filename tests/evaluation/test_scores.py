import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from distcar.evaluation.scores import coverage_caution, gap_to_best, score


def rows(seed, noise, half_width=1.0):
    rng = np.random.default_rng(seed)
    observed = np.linspace(0, 10, 300)
    prediction = observed + noise * rng.normal(size=300)
    found = pd.DataFrame({"id": range(300), "observed": observed, "prediction": prediction})
    return found.assign(lower=prediction - half_width, upper=prediction + half_width)


def test_scores_match_scikit_learn():
    found = rows(0, 1.0)
    pair = found["observed"], found["prediction"]
    assert score(found) == pytest.approx(
        {
            "rmse": metrics.root_mean_squared_error(*pair),
            "mae": metrics.median_absolute_error(*pair),
            "r2": metrics.r2_score(*pair),
            "coverage": np.mean(np.abs(pair[0] - pair[1]) <= 1),
            "width": 2,
        }
    )


def test_the_gaps_standard_error_is_its_spread_over_data_sets():
    pairs = (pd.concat([rows(s, 1.0).assign(model="a"), rows(s + 500, 1.2).assign(model="b")]) for s in range(80))
    gaps = pd.concat(gap_to_best(pair, "a", "id") for pair in pairs).query("model == 'b'")
    assert gaps["gap_se"].mean() == pytest.approx(gaps["gap"].std(), rel=0.2)


def test_only_intervals_that_are_too_narrow_draw_a_warning():
    assert coverage_caution("m", rows(0, 1.0, 1.96), 0.95) == []
    assert "too narrow" in coverage_caution("m", rows(0, 1.0, 1.4), 0.95)[0]
