import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax
from sklearn.linear_model import PoissonRegressor

from distcar.archive import read_archive, write_archive
from distcar.posterior import laplace
from distcar.posterior.integration import Bounds, central_composite
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.likelihoods import Gaussian, Poisson
from distcar.posterior.model import LatentModel
from distcar.posterior.result import FitOptions, Skewed
from distcar.posterior.terms import Bym2, Independent, Leroux, Slopes
from distcar.spec.priors import Prior
from tests.posterior.graphs import broken, connected, covariance_of


@pytest.fixture(scope="module")
def gaussian():
    random, field = np.random.default_rng(5), Leroux(broken(), Prior("gamma", (2, 0.3)), Prior("beta", (2, 2)))
    x = random.normal(size=30)
    y = 1 + 0.5 * x + random.multivariate_normal(np.zeros(30), covariance_of(field, 0.6, 0.8) + 0.09 * np.eye(30))
    y[4] = np.nan
    likelihood = Gaussian.plain(y, Prior("gamma", (2, 0.2)))
    return LatentModel(likelihood, (field, Slopes("x", x[:, None], ("x",), 10.0)), intercept_sd=10.0)


def dense_covariance(model, noise_sd, sd, rho):
    design = np.column_stack([np.ones(30), model.terms[1].matrix])
    return 100 * design @ design.T + covariance_of(model.terms[0], sd, rho) + noise_sd**2 * np.eye(30)


def test_integration_matches_a_dense_grid(gaussian):
    y, x = gaussian.likelihood.values, gaussian.terms[1].matrix[:, 0]
    seen = np.isfinite(y)
    axes = np.linspace(-2.6, 0.4, 16), np.linspace(-2.2, 0.8, 16), np.linspace(-5, 5, 14)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    natural = np.column_stack([np.exp(grid[:, :2]), expit(grid[:, 2])])
    log_density, slope, slope_variance = np.empty((3, len(grid)))
    for k, (noise_sd, sd, rho) in enumerate(natural):
        covariance = dense_covariance(gaussian, noise_sd, sd, rho)[np.ix_(seen, seen)]
        gain = np.linalg.solve(covariance, 100 * x[seen])
        slope[k], slope_variance[k] = gain @ y[seen], 100 - 100 * gain @ x[seen]
        quadratic = y[seen] @ np.linalg.solve(covariance, y[seen])
        log_density[k] = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + quadratic) / 2
    precisions, rho = natural[:, :2] ** -2, natural[:, 2]
    log_density += np.sum(stats.gamma.logpdf(precisions, 2, scale=[5, 1 / 0.3]) + np.log(2 * precisions), axis=1)
    log_density += stats.beta.logpdf(rho, 2, 2) + np.log(rho * (1 - rho))
    weights = softmax(log_density)

    found = fit_laplace(gaussian)
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    assert found.log_evidence == pytest.approx(logsumexp(log_density) + np.log(cell), abs=0.02)
    assert found.coefficients[1] == pytest.approx(weights @ slope, abs=1e-3)
    variance = weights @ (slope_variance + slope**2) - (weights @ slope) ** 2
    assert found.covariance[1, 1] == pytest.approx(variance, rel=0.01)
    np.testing.assert_allclose([row[1] for row in found.parameters()[2:]], weights @ natural, rtol=0.01)


def test_held_out_predictions_match_dense_kriging(gaussian):
    found = fit_laplace(gaussian, FitOptions(effort="mode", marginals=True))
    covariance = dense_covariance(gaussian, *(found.hyperparameter(name)[0] for name in found.nodes))
    y, (mean, variance) = gaussian.likelihood.values, found.marginals.held_out
    for area in range(30):
        others = np.isfinite(y) & (np.arange(30) != area)
        gain = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, area])
        expected = gain @ y[others], covariance[area, area] - gain @ covariance[others, area]
        assert (mean[area], (variance + found.marginals.noise_variance)[area]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dimensions", [5, 6, 8])
def test_the_composite_design_integrates_a_normal_exactly(dimensions):
    random = np.random.default_rng(dimensions)
    axes, centre = random.normal(size=(dimensions, dimensions)), random.normal(size=dimensions)
    density = stats.multivariate_normal(centre, axes @ axes.T).logpdf
    everywhere = Bounds(np.full(dimensions, -np.inf), np.full(dimensions, np.inf), np.ones(dimensions))
    points, log_weights = map(
        np.array,
        zip(
            *central_composite(lambda points: np.array([density(at) for at in points]), centre, axes, everywhere),
            strict=True,
        ),
    )
    weights = np.exp(log_weights + density(points)) * abs(np.linalg.det(axes))
    assert len(points) < 2 ** (dimensions - 1) + 2 * dimensions + 2
    assert weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(np.cov(points.T, aweights=weights, ddof=0), axes @ axes.T, atol=1e-8)


def test_the_composite_design_agrees_with_the_lattice(monkeypatch):
    random, size = np.random.default_rng(0), 700
    groups = [random.integers(0, 40, size) for _ in range(4)]
    x = random.normal(size=size)
    y = 0.3 * x + sum(random.normal(0, 0.5, 40)[group] for group in groups) + random.normal(0, 0.5, size)
    terms = [Independent(f"g{k}", 40, Prior("pc", (1, 0.1)), group) for k, group in enumerate(groups)]
    model = LatentModel(Gaussian.plain(y), (*terms, Slopes("x", x[:, None], ("x",))))
    design = fit_laplace(model)
    monkeypatch.setattr(laplace, "MOST_LATTICE_DIMENSIONS", 5)
    lattice = fit_laplace(model)
    assert len(design.weights) == 27 < len(lattice.weights) / 5
    (mean, sd), (peer_mean, peer_sd) = (np.array([row[1:3] for row in fit.parameters()]).T for fit in (design, lattice))
    assert np.abs((mean - peer_mean) / peer_sd).max() < 0.15
    np.testing.assert_allclose(sd, peer_sd, rtol=0.1)
    assert design.log_evidence == pytest.approx(lattice.log_evidence, abs=0.1)


def counts_model(scale=1.0, shift=0.0, field=Bym2):
    random = np.random.default_rng(2)
    x, expected = random.normal(size=30), random.uniform(200, 400, 30)
    counts = random.poisson(expected * np.exp(0.2 * x + random.normal(0, 0.1, 30))).astype(float)
    linear = Slopes("x", scale * x[:, None] + shift, ("x",))
    return LatentModel(Poisson(counts, expected), (linear, field(connected())) if field else (linear,))


def test_without_a_field_it_is_a_poisson_regression():
    model = counts_model(field=None)
    counts, expected = model.likelihood.values, model.likelihood.size
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(model.terms[0].matrix, counts / expected, sample_weight=expected)
    np.testing.assert_allclose(fit_laplace(model).coefficients, [peer.intercept_, *peer.coef_], atol=3e-4)


def test_a_covariate_in_the_millions_gives_the_same_fit():
    plain, large = fit_laplace(counts_model()), fit_laplace(counts_model(1e6, 5e9))
    assert large.coefficients[1] * 1e6 == pytest.approx(plain.coefficients[1], rel=1e-6)
    np.testing.assert_allclose(large.marginals.level, plain.marginals.level, rtol=1e-6)


def test_a_fit_is_repeatable_and_survives_an_archive(tmp_path):
    options = FitOptions(draws=7, seed=(1, 2), drawn=("spatial",))
    write_archive(tmp_path / "fit", fit_laplace(counts_model(), options))
    stored, again = read_archive(tmp_path / "fit"), fit_laplace(counts_model(), options)
    np.testing.assert_array_equal(stored.draws.effects["spatial"], again.draws.effects["spatial"])
    assert stored.parameters() == again.parameters()


@pytest.mark.parametrize("shape", [4, 30, 1e6])
def test_three_moments_give_a_gammas_quantiles(shape):
    peer, skewed = stats.gamma(shape), Skewed(np.array(shape), np.array(shape), np.array(2 / shape**0.5))
    for probability in (0.025, 0.5, 0.975):
        assert skewed.quantile(probability) == pytest.approx(peer.ppf(probability), abs=0.015 * peer.std())
        assert skewed.above(skewed.quantile(probability)) == pytest.approx(1 - probability)
