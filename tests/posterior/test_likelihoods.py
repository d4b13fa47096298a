"""Each family against SciPy's distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logsumexp

from distcar.posterior.likelihoods import Binomial, FayHerriot, Gaussian, NegativeBinomial, Poisson, Sites

AT = {"overdispersion_sd": np.log(0.5), "noise_sd": np.log(0.8)}
# A family: a row's size, and its distribution at a predictor.
COUNTS = {
    Poisson: (2.0, lambda at: stats.poisson(2 * np.exp(at))),
    NegativeBinomial: (2.0, lambda at: stats.nbinom(4, 4 / (4 + 2 * np.exp(at)))),
    Binomial: (1000.0, lambda at: stats.binom(1000, expit(at))),
}
MEASUREMENTS = {FayHerriot: (4.0, lambda at: stats.norm(at, 0.5)), Gaussian: (4.0, lambda at: stats.norm(at, 0.4))}


def one_row(family, value, below=0, size=None):
    size = size or (COUNTS | MEASUREMENTS)[family][0]
    return family(np.array([np.nan if below else float(value)]), np.array([size]), np.array([float(below)]))


@pytest.mark.parametrize("family", COUNTS)
@given(below=st.integers(1, 200), predictor=st.floats(-12, 8))
def test_the_censored_likelihood_is_a_sum_of_terms(family, below, predictor):
    expected = logsumexp(COUNTS[family][1](predictor).logpmf(np.arange(below)))
    found = one_row(family, 0, below).log_density(np.array([predictor]), AT)[0]
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-11)


def assert_tilted(likelihood, log_likelihood, grid, centre, sd, sites=None):
    log_density = stats.norm.logpdf(grid, centre, sd) + log_likelihood
    weights = np.exp(log_density - logsumexp(log_density))
    first = weights @ grid
    variance = weights @ (grid - first) ** 2
    marginal = (centre, sd**2) if sites is None else (first, variance)
    sweep = likelihood.sweep(sites or Sites(np.zeros(1), np.zeros(1)), *np.array(marginal)[:, None], AT)
    tilted, level, log_likelihood = sweep.tilted, likelihood.inverse_link(grid), np.maximum(log_likelihood, -1e4)
    assert tilted.mean[0] == pytest.approx(first, abs=5e-3 * variance**0.5)
    assert tilted.variance[0] == pytest.approx(variance, rel=1e-2)
    assert (tilted.level[0], tilted.squared_level[0]) == pytest.approx((weights @ level, weights @ level**2), rel=1e-2)
    expected = [weights @ values for values in (log_likelihood, log_likelihood**2, np.exp(log_likelihood))]
    found = tilted.log_likelihood[0], tilted.squared_log_likelihood[0], tilted.likelihood[0]
    assert found == pytest.approx(expected, rel=5e-2, abs=5e-3)
    return sweep.correction - logsumexp(log_density) - np.log(grid[1] - grid[0])


@pytest.mark.parametrize("family", COUNTS)
@pytest.mark.parametrize(("count", "below"), [(0, 0), (1, 0), (7, 0), (900, 0), (0, 1), (0, 3), (0, 10)])
@pytest.mark.parametrize(("centre", "sd"), [(0.0, 0.1), (-1.0, 1.0), (2.5, 0.6)])
def test_tilted_moments_of_counts_match_a_fine_grid(family, count, below, centre, sd):
    grid = np.linspace(-12, 10, 4001)
    distribution = COUNTS[family][1](grid)
    log_likelihood = logsumexp(distribution.logpmf(np.arange(below)[:, None] if below else [[count]]), axis=0)
    assert assert_tilted(one_row(family, count, below), log_likelihood, grid, centre, sd) == pytest.approx(0, abs=5e-3)


@pytest.mark.parametrize(("count", "trials"), [(0, 1), (1, 1), (2, 3), (3, 3)])
def test_few_trials_under_a_wide_cavity(count, trials):
    grid = np.linspace(-15, 15, 4001)
    log_likelihood = stats.binom.logpmf(count, trials, expit(grid))
    assert assert_tilted(one_row(Binomial, count, size=trials), log_likelihood, grid, -1, 2) == pytest.approx(
        0, abs=5e-3
    )


@pytest.mark.parametrize("family", MEASUREMENTS)
def test_a_measurements_moments_match_a_fine_grid(family):
    grid, likelihood = np.linspace(-10, 10, 4001), one_row(family, 1.3)
    sites, correction = likelihood.exact_sites(AT)
    assert_tilted(likelihood, MEASUREMENTS[family][1](grid).logpdf(1.3), grid, 0.2, 0.7, sites)
    assert correction == pytest.approx(MEASUREMENTS[family][1](0).logpdf(0))


@pytest.mark.parametrize("family", COUNTS | MEASUREMENTS)
def test_samples_have_the_familys_mean_and_variance(family):
    likelihood, distribution = one_row(family, 1), (COUNTS | MEASUREMENTS)[family][1](0.7)
    level = likelihood.inverse_link(np.array([0.7]))
    assert (likelihood.multiplier * level, likelihood.variance(level, AT)) == pytest.approx(distribution.stats())
    drawn = likelihood.sample(np.full((40_000, 1), 0.7), AT, np.random.default_rng(0))
    assert (drawn.mean(), drawn.var()) == pytest.approx(distribution.stats(), rel=0.03)
    assert likelihood.link(level) == pytest.approx(0.7)
