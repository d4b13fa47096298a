"""The sparse algebra against the textbook Gaussian process formulas, which share nothing with it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components
from scipy.special import logit
from scipy.stats import multivariate_normal

from distcar.posterior.conditional import PREDICTOR, Conditional, Layout
from distcar.posterior.likelihoods import Gaussian, Sites
from distcar.posterior.model import LatentModel
from distcar.posterior.terms import Bym2, Independent, Intrinsic, Leroux, Sar, Slopes
from tests.posterior.graphs import broken, connected, covariance_of

SD, RHO, SLOPE_SDS = 0.7, 0.83, np.array([1.4, 0.7])


@pytest.fixture(params=[Leroux, Sar, Bym2, Intrinsic])
def kind(request):
    return request.param


@pytest.fixture(params=["connected", "broken", "a component with no data", "regions", "several rows an area"])
def case(request, kind):
    adjacency = connected() if request.param == "connected" else broken()
    random, areas = np.random.default_rng(0), adjacency.shape[0]
    of_row = np.r_[np.arange(areas), random.integers(0, areas, 20)] if "rows" in request.param else np.arange(areas)
    size, field = len(of_row), kind(adjacency, nodes=of_row if "rows" in request.param else None)
    x, offset = random.normal(size=(size, 2)), random.normal(size=size)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    weights, values = random.uniform(0.5, 9, size), random.normal(size=size)
    weights[:3] = 0
    if request.param == "a component with no data":
        labels = connected_components(adjacency)[1]
        weights[np.bincount(labels)[labels] == 9] = 0

    # Each unknown's prior covariance, and its map to the rows.
    terms = [field, Slopes("x", x, ("a", "b"), SLOPE_SDS), Independent("error", size, 0.2)]
    parts = {
        "coefficients": (np.diag(np.r_[10, SLOPE_SDS] ** 2), np.column_stack([np.ones(size), x])),
        "spatial": (covariance_of(field, SD, RHO), np.eye(areas)[of_row]),
        "error": (0.04 * np.eye(size), np.eye(size)),
    }
    if request.param in ("regions", "several rows an area"):
        regions = random.integers(0, 4, areas)[of_row]
        terms.append(Independent("region", 5, 0.5, regions))
        parts["region"] = (0.25 * np.eye(5), np.eye(5)[regions])
    prior, to_rows = block_diag(*(part[0] for part in parts.values())), np.hstack([part[1] for part in parts.values()])
    seen = weights > 0
    of_data = to_rows[seen] @ prior @ to_rows[seen].T + np.diag(1 / weights[seen])
    gain = np.linalg.solve(of_data, to_rows[seen] @ prior).T
    both = np.vstack([np.eye(len(prior)), to_rows])
    ends = np.cumsum([0, *(len(part[0]) for part in parts.values()), size])

    model = LatentModel(Gaussian.plain(values), tuple(terms), offset, intercept_sd=10.0)
    density = multivariate_normal(offset[seen], of_data).logpdf(values[seen])
    return SimpleNamespace(
        found=Conditional(Layout(model), {"spatial_sd": np.log(SD), "rho": logit(RHO)}, Sites(weights, values)),
        log_evidence=density - np.log(weights[seen] / (2 * np.pi)).sum() / 2,
        mean=both @ gain @ (values - offset)[seen] + np.r_[np.zeros(len(prior)), offset],
        covariance=both @ (prior - gain @ to_rows[seen] @ prior) @ both.T,
        places={name: slice(*ends[k : k + 2]) for k, name in enumerate([*parts, PREDICTOR])},
    )


def test_moments_and_evidence(case):
    found, variances = case.found, np.diag(case.covariance)
    assert found.log_evidence == pytest.approx(case.log_evidence, abs=1e-5)
    np.testing.assert_allclose(found.coefficients, case.mean[:3], atol=1e-6)
    np.testing.assert_allclose(found.covariance, case.covariance[:3, :3], atol=1e-6)
    for name in list(case.places)[1:-1]:
        np.testing.assert_allclose(found.effect_means[name], case.mean[case.places[name]], atol=1e-6)
        np.testing.assert_allclose(found.effect_variance(name), variances[case.places[name]], atol=1e-6)
    np.testing.assert_allclose(found.predictor_mean, case.mean[case.places[PREDICTOR]], atol=1e-6)
    np.testing.assert_allclose(found.predictor_variance, variances[case.places[PREDICTOR]], atol=1e-6)


def test_draws_are_jointly_right(case):
    coefficients, effects = case.found.draw([np.random.default_rng(1)] * 20_000, list(case.places)[1:])
    draws, sds = np.vstack([coefficients, *effects.values()]), np.sqrt(np.diag(case.covariance))
    assert np.abs((draws.mean(axis=1) - case.mean) / sds).max() < 0.03
    assert np.abs((np.cov(draws) - case.covariance) / np.outer(sds, sds)).max() < 0.04
