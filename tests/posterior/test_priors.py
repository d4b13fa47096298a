import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit, logit

from distcar.posterior.priors import log_sd_density, logit_rho_density
from distcar.posterior.terms import Bym2, Leroux
from distcar.spec.priors import Prior
from tests.posterior.graphs import broken, scaled_intrinsic


@pytest.mark.parametrize(
    ("prior", "below_half"),
    [
        (Prior("half-normal", (2.0,)), stats.halfnorm(scale=2).cdf(0.5)),
        (Prior("pc", (0.5, 0.2)), 0.8),
        (Prior("gamma", (1.5, 0.1)), stats.gamma(1.5, scale=10).sf(4)),
    ],
)
def test_sd_priors_hold_the_mass_that_they_state(prior, below_half):
    assert quad(lambda at: np.exp(log_sd_density(prior, at)), -30, np.log(0.5))[0] == pytest.approx(below_half)


@pytest.mark.parametrize(
    ("prior", "below"),
    [
        (Prior("beta", (2.0, 3.0)), stats.beta(2, 3).cdf(0.3)),
        (Prior("logit-normal", (1.0, 2.0)), stats.norm(1, 2).cdf(logit(0.3))),
        (Prior("pc", (0.3, 0.6)), 0.6),
    ],
)
def test_rho_priors_hold_the_mass_that_they_state(prior, below):
    structure = Bym2(broken()).structure
    mass = quad(lambda at: np.exp(logit_rho_density(prior, at, structure)), -8, logit(0.3))[0]
    assert mass == pytest.approx(below, abs=3e-3)


@pytest.mark.parametrize("at", [-6.5, -1.3, 0.4, 3.7, 7.2])
def test_the_penalised_complexity_distance_matches_the_eigenvalues(at):
    excess, rho = np.linalg.eigvalsh(scaled_intrinsic(broken())) - 1, expit(at)
    distance = np.sqrt(rho * excess.sum() - np.log1p(rho * excess).sum())
    assert np.exp(Bym2(broken()).structure.log_distance(at)) == pytest.approx(distance, rel=2e-3)


@pytest.mark.parametrize("at", [-11.9, -4.0, 0.0, 1.234, 7.7, 11.9])
def test_the_tabulated_determinant_matches_the_eigenvalues(at):
    dense = broken().toarray()
    eigenvalues = np.maximum(np.linalg.eigvalsh(np.diag(dense.sum(axis=1)) - dense), 0)[1:]
    expected = np.log(expit(at) * eigenvalues + expit(-at)).sum()
    assert Leroux(broken()).structure.precision(1.0, at)[1] == pytest.approx(expected, abs=1e-5)
