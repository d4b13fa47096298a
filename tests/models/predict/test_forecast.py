import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distcar.models.predict.forecast import Forecast, error_bounds


@given(st.floats(-3, 12), st.floats(0.01, 2), st.floats(0.5, 0.99))
def test_the_back_transform_is_the_log_normal_distribution(mean, variance, level):
    found = Forecast.normal(np.array([mean]), np.array([variance]), level).on_original_scale(log=True)
    expected = stats.lognorm(np.sqrt(variance), scale=np.exp(mean))
    assert [*found.value, *found.lower, *found.upper] == pytest.approx([expected.mean(), *expected.interval(level)])


def test_an_error_has_no_say_in_its_own_limits():
    errors = np.random.default_rng(0).normal(size=30)
    usual, wild = (Forecast.from_other_errors(np.zeros(30), np.append(first, errors[1:]), 0.95) for first in (0, 50))
    assert (wild.lower[0], wild.upper[0]) == (usual.lower[0], usual.upper[0])
    assert wild.upper[1] > 10 * usual.upper[1]


@pytest.mark.parametrize("count", [12, 45, 200])
def test_error_bounds_hold_the_next_error_even_from_few(count):
    rng = np.random.default_rng(count)
    held = [np.diff(stats.norm.cdf(error_bounds(rng.normal(size=count), 0.95))) for _ in range(400)]
    assert 0.944 < np.mean(held) < 0.965
