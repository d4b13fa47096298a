"""The sparse algebra against the textbook Gaussian process formulas, which share nothing with it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.special import logit
from scipy.stats import multivariate_normal

from distcar.posterior.conditional import Conditional, LatentPrior
from distcar.posterior.counts import Sites
from distcar.posterior.fields import structure_of
from distcar.posterior.model import Bym2, Leroux, Sar
from tests.posterior.graphs import broken, connected, covariance_of


@pytest.fixture(params=[Leroux, Sar, Bym2])
def kind(request):
    return request.param


@pytest.fixture(params=["connected", "broken", "a component with no data"])
def case(request, kind):
    adjacency = connected() if request.param == "connected" else broken()
    random, size = np.random.default_rng(0), adjacency.shape[0]
    field, sd, rho = kind(adjacency), 0.7, 0.83
    error_variance = 0.05 if kind is Bym2 else 0.0
    design, offset = np.column_stack([np.ones(size), random.normal(size=(size, 2))]), random.normal(size=size)
    weights, values = random.uniform(0.5, 9, size), random.normal(size=size)
    weights[:3] = 0
    if request.param == "a component with no data":
        labels = connected_components(adjacency)[1]
        weights[np.bincount(labels)[labels] == 9] = 0
    precision, structure = np.array([0.01, 0.5, 2.0]), structure_of(field)
    prior = LatentPrior(
        offset,
        design,
        np.diag(precision),
        np.log(precision).sum(),
        structure,
        structure.prior(sd, logit(rho)),
        error_variance,
    )

    seen = weights > 0
    of_field, of_coefficients = covariance_of(field, sd, rho), design.T / precision[:, None]
    of_predictor = design @ of_coefficients + of_field + error_variance * np.eye(size)
    of_data = of_predictor[np.ix_(seen, seen)] + np.diag(1 / weights[seen])

    def given_data(own, cross):
        gain = np.linalg.solve(of_data, cross[:, seen].T).T
        return gain @ (values - offset)[seen], own - gain @ cross[:, seen].T

    joint_prior = np.zeros((size + 3, size + 3))
    joint_prior[:3, :3], joint_prior[3:, 3:] = np.diag(1 / precision), of_field
    density = multivariate_normal(offset[seen], of_data).logpdf(values[seen])
    return SimpleNamespace(
        found=Conditional(prior, Sites(weights, values)),
        log_evidence=density - np.log(weights[seen] / (2 * np.pi)).sum() / 2,
        joint=given_data(joint_prior, np.vstack([of_coefficients, of_field])),
        predictor=given_data(of_predictor, of_predictor),
        offset=offset,
    )


def test_moments_and_evidence(case):
    found, (mean, covariance) = case.found, case.joint
    assert found.log_evidence == pytest.approx(case.log_evidence, abs=1e-5)
    np.testing.assert_allclose(found.coefficients, mean[:3], atol=1e-6)
    np.testing.assert_allclose(found.covariance, covariance[:3, :3], atol=1e-6)
    np.testing.assert_allclose(found.field_mean, mean[3:], atol=1e-6)
    np.testing.assert_allclose(found.field_variance, np.diag(covariance)[3:], atol=1e-6)
    np.testing.assert_allclose(found.predictor_mean, case.offset + case.predictor[0], atol=1e-6)
    np.testing.assert_allclose(found.predictor_variance, np.diag(case.predictor[1]), atol=1e-6)


def test_draws_are_jointly_right(case):
    draws = np.vstack(case.found.draw([np.random.default_rng(1)] * 20_000))
    mean, covariance = case.joint
    sds = np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(axis=1) - mean) / sds).max() < 0.03
    assert np.abs((np.cov(draws) - covariance) / np.outer(sds, sds)).max() < 0.04
