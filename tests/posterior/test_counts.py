import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from distcar.posterior.counts import Counts, Sites
from distcar.posterior.model import Poisson


def one_area(count, below, expected=2.0):
    return Counts(Poisson(np.array([np.nan if below else count]), np.array([expected]), np.array([float(below)])))


@given(below=st.integers(1, 200), log_mean=st.floats(-12, 9))
def test_the_censored_likelihood_is_a_sum_of_poisson_terms(below, log_mean):
    expected = logsumexp(stats.poisson.logpmf(np.arange(below), np.exp(log_mean)))
    found = one_area(0, below, 1.0).log_likelihood(np.array([log_mean]))[0]
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize(("count", "below"), [(0, 0), (1, 0), (7, 0), (900, 0), (0, 1), (0, 3), (0, 10)])
@pytest.mark.parametrize(("centre", "sd"), [(0.0, 0.1), (-1.0, 1.0), (2.5, 0.6)])
def test_tilted_moments_match_a_fine_grid(count, below, centre, sd):
    grid = np.linspace(-10, 10, 40_001)
    mean = 2 * np.exp(grid)
    likelihood = stats.poisson.cdf(below - 1, mean) if below else stats.poisson.pmf(count, mean)
    log_density = stats.norm.logpdf(grid, centre, sd) + (
        np.log(likelihood + 1e-300) if below else stats.poisson.logpmf(count, mean)
    )
    weights = np.exp(log_density - logsumexp(log_density))
    first = weights @ grid
    variance = weights @ (grid - first) ** 2

    flat = Sites(np.zeros(1), np.zeros(1))
    sweep = one_area(count, below).sweep(flat, np.array([centre]), np.array([sd**2]))
    assert sweep.marginals.mean[0] == pytest.approx(first, abs=5e-3 * variance**0.5)
    assert sweep.marginals.variance[0] == pytest.approx(variance, rel=1e-2)
    assert sweep.marginals.risk[0] == pytest.approx(weights @ np.exp(grid), rel=1e-2)
    assert sweep.correction == pytest.approx(logsumexp(log_density) + np.log(grid[1] - grid[0]), abs=5e-3)
