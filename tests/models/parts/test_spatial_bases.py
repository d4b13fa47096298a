"""The splines, eigenvectors, lags and kriging behind the spatial models, against independent computations."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from sklearn.cross_decomposition import PLSRegression

from distcar.graph import Points
from distcar.models.parts import kriging
from distcar.models.parts.eigenvectors import EigenvectorMaps
from distcar.models.parts.kriging import Correlation, held_out_errors
from distcar.models.parts.lasso import lasso_selection
from distcar.models.parts.ridge import Ridge
from distcar.models.parts.thin_plate import PLANE, ThinPlateBasis
from distcar.models.predict.kriging_pls import pls_directions
from distcar.models.predict.lag_forest import spatial_lags

RANDOM = np.random.default_rng(0)
XY, NEW = RANDOM.uniform(size=(60, 2)), RANDOM.uniform(size=(9, 2))
Y = np.sin(5 * XY[:, 0]) + XY[:, 1] + 0.2 * RANDOM.normal(size=60)
FEATURES = RANDOM.normal(size=(60, 6)) * [1, 10, 100, 1, 1, 1e6] + Y[:, None]


def spline_design(size=20):
    return ThinPlateBasis.fit(Points(XY), size, seed=0).at(Points(XY))


def test_a_full_basis_is_the_thin_plate_smoothing_spline():
    theirs = RBFInterpolator(XY, Y, kernel="thin_plate_spline", smoothing=0.05)
    trace = np.trace(RBFInterpolator(XY, np.eye(60), kernel="thin_plate_spline", smoothing=0.05)(XY))
    basis = ThinPlateBasis.fit(Points(XY * 1e4 + 5e6), 60, seed=0)
    ridge = Ridge(basis.at(Points(XY * 1e4 + 5e6)), free=PLANE)
    penalty = optimize.brentq(lambda penalty: ridge.degrees_of_freedom(penalty) - trace, 1e-8, 1e4, xtol=1e-14)
    ours = basis.at(Points(NEW * 1e4 + 5e6)) @ ridge.coefficients(Y, penalty)
    np.testing.assert_allclose(ours, theirs(NEW), atol=1e-6)


def test_ridge_agrees_with_dense_algebra():
    design = spline_design()
    ridge, weights = Ridge(design, free=PLANE), np.diag(np.arange(20) >= PLANE)

    def solve(rows, penalty):
        return np.linalg.solve(design[rows].T @ design[rows] + penalty * weights, design[rows].T)

    def score(penalty):
        hat = design @ solve(slice(None), penalty)
        return np.sum((Y - hat @ Y) ** 2) / (60 - np.trace(hat)) ** 2

    left_out = [Y[i] - design[i] @ solve(np.arange(60) != i, 0.3) @ np.delete(Y, i) for i in range(60)]
    np.testing.assert_allclose(ridge.left_out_errors(Y, 0.3), left_out, atol=1e-9)
    assert score(ridge.cross_validated_penalty(Y)) < 1.001 * min(map(score, np.geomspace(1e-5, 1e4, 90)))


def test_the_pseudo_likelihood_is_the_gaussian_one():
    design, centred = spline_design(), Y - Y.mean()

    def dense(delta):
        correlation = delta * design[:, 1:] @ design[:, 1:].T + (1 - delta) * np.eye(60)
        variance = centred @ np.linalg.solve(correlation, centred) / 60
        return stats.multivariate_normal(cov=variance * correlation).logpdf(centred)

    ridge = Ridge(design, free=1)
    assert ridge.log_likelihood(Y, 0.25) - ridge.log_likelihood(Y, np.inf) == pytest.approx(dense(0.8) - dense(0))


def test_eigenvectors_are_those_of_morans_matrix():
    maps, distances = EigenvectorMaps.fit(Points(XY), 200, seed=0), cdist(XY, XY)
    joined, longest = [0], 0
    while len(joined) < 60:  # Prim's algorithm
        gaps = np.where(np.isin(np.arange(60), joined), np.inf, distances[joined].min(axis=0))
        joined, longest = [*joined, gaps.argmin()], max(longest, gaps.min())
    centring = np.eye(60) - 1 / 60
    vectors = np.linalg.eigh(centring @ (np.exp(-distances / longest) - np.eye(60)) @ centring)[1][:, ::-1]
    assert maps.reach == pytest.approx(longest)
    np.testing.assert_allclose(abs(maps.at(Points(XY))[:, :8].T @ vectors[:, :8]), np.eye(8), atol=1e-8)


def test_approximate_eigenvectors_span_the_leading_exact_ones():
    points = Points(np.random.default_rng(1).uniform(size=(500, 2)))
    maps = EigenvectorMaps.fit(points, 60, seed=0)
    centring = np.eye(500) - 1 / 500
    exact = np.linalg.eigh(centring @ np.exp(-cdist(points.xy, points.xy) / maps.reach) @ centring)[1][:, -5:]
    assert maps.at(points).shape == (500, 60)
    assert np.linalg.lstsq(np.column_stack([np.ones(500), maps.at(points)[:, :15]]), exact)[1].max() < 0.03


def test_a_lag_never_holds_the_areas_own_target():
    own, new = np.argsort(cdist(XY, XY))[:, 1:], np.argsort(cdist(NEW, XY))
    for queries, nearest in [(None, own), (Points(NEW), new)]:
        expected = np.column_stack([Y[nearest[:, :k]].mean(axis=1) for k in (1, 7)])
        np.testing.assert_allclose(spatial_lags(Points(XY), Y, queries, np.array([1, 7])), expected)


def test_the_lasso_keeps_signal_in_any_units_and_drops_noise():
    random = np.random.default_rng(2)
    X, noise = random.normal(size=(300, 12)), random.normal(size=300)
    X[:, 0] = 4.0
    y = X[:, 3] - X[:, 7] + noise
    assert lasso_selection(X * 10.0 ** np.arange(-6, 6), y * 1e5, seed=0).tolist() == [3, 7]
    assert lasso_selection(X, noise, seed=0).tolist() == []


@pytest.mark.parametrize("components", [1, 3])
def test_scores_give_scikit_learns_partial_least_squares(components):
    centred = FEATURES - FEATURES.mean(axis=0)
    scores = centred @ pls_directions(centred, Y, components)
    theirs = PLSRegression(components).fit(FEATURES, Y).predict(FEATURES)
    np.testing.assert_allclose(Y.mean() + scores @ (Y @ scores) / 60, theirs, atol=1e-9)


def test_there_are_no_more_scores_than_the_features_hold():
    features = np.column_stack([FEATURES[:, :2], FEATURES[:, :2].sum(axis=1), np.full(60, 0.1)])
    assert pls_directions(features, Y, 10).shape == (4, 2)


def test_held_out_errors_and_their_scale_are_those_of_kriging_afresh():
    correlation, trend = Correlation(0.8, 0.3), np.column_stack([np.ones(60), FEATURES[:, :2]])
    matrix = 0.8 * np.exp(-cdist(XY, XY) / 0.3) + 0.2 * np.eye(60)
    inverse = np.linalg.inv(matrix[7:, 7:])
    for width, found in enumerate(held_out_errors(correlation.precision(XY), trend, Y, np.arange(7)), 1):
        X = trend[:, :width]
        residuals = Y - X @ np.linalg.solve(X[7:].T @ inverse @ X[7:], X[7:].T @ inverse @ Y[7:])
        np.testing.assert_allclose(found, residuals[:7] - matrix[:7, 7:] @ inverse @ residuals[7:], atol=1e-9)
    exact = np.sqrt(1 - np.diag(matrix[:7, 7:] @ inverse @ matrix[7:, :7]))
    np.testing.assert_allclose(correlation.error_scale(Points(XY[7:]), Points(XY[:7])), exact, rtol=0.005)


@pytest.mark.parametrize("block", [500, 130])
def test_the_likelihood_recovers_a_known_correlation(monkeypatch, block):
    monkeypatch.setattr(kriging, "LARGEST_BLOCK", block)
    random = np.random.default_rng(3)
    places = random.uniform(0, 1000, (500, 2))
    y = np.linalg.cholesky(0.7 * np.exp(-cdist(places, places) / 60) + 0.3 * np.eye(500)) @ random.normal(size=500)
    found = Correlation.fit(places, np.ones((500, 1)), 9 + 4 * y)
    assert found.share == pytest.approx(0.7, abs=0.15)
    assert 35 < found.reach < 100
