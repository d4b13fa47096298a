"""The approximation against NUTS. Compiling a model takes half a minute, so each case tests several terms."""

import numpy as np
import pytest

from distcar.compute import Compute, Inline
from distcar.models.parts.engines import Sampling, fit_posterior
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.model import Bym2, Gaussian, LatentModel, Leroux, Linear, Penalised, Poisson
from distcar.posterior.random_walk import RandomWalk
from distcar.posterior.result import FitOptions
from distcar.spec.priors import Prior
from tests.posterior.graphs import broken, covariance_of

ADJACENCY = broken((7, 8), (4, 5))
SIZE = ADJACENCY.shape[0]


def gaussian_leroux(random, x, effect):
    y = 0.5 * x + effect + random.normal(0, 0.5, SIZE)
    y[:4] = np.nan
    field = Leroux(ADJACENCY, Prior("gamma", (2, 0.4)), Prior("logit-normal", (1, 1.5)))
    return LatentModel(Gaussian(y, Prior("gamma", (4, 1))), field, linear=Linear(x[:, None], ("x",)))


def smooth_bym2_on_small_censored_counts(random, x, effect):
    expected = random.uniform(1, 3, SIZE)
    counts = random.poisson(expected * np.exp(0.5 * np.sin(2 * x) + effect)).astype(float)
    hidden = (counts < 2) & (np.arange(SIZE) % 2 == 0)
    curve = Penalised(RandomWalk.over(x).basis(x), "curve", 0.1, Prior("pc", (1, 0.01)))
    return LatentModel(
        Poisson(np.where(hidden, np.nan, counts), expected, 2.0 * hidden),
        Bym2(ADJACENCY),
        linear=Linear(x[:, None], ("x",)),
        penalised=(curve, Penalised(np.eye(2)[np.arange(SIZE) % 2], "level", None)),
        error_variance=0.02,
    )


@pytest.mark.parametrize("build", [gaussian_leroux, smooth_bym2_on_small_censored_counts])
def test_the_engines_agree(build):
    random = np.random.default_rng(11)
    effect = random.multivariate_normal(np.zeros(SIZE), covariance_of(Bym2(ADJACENCY), 0.6, 0.7))
    model = build(random, random.normal(size=SIZE), effect)
    ours = fit_laplace(model)
    nuts = fit_posterior(Compute(Inline()), model, FitOptions(draws=5), engine="pymc", sampling=Sampling(2, 4000))

    assert nuts.chains.r_hat.max() < 1.02
    assert nuts.draws.field.shape == (SIZE, 5)
    (mean, sd), (peer_mean, peer_sd) = (np.array([row[1:3] for row in fit.parameters()]).T for fit in (ours, nuts))
    gaps, count = np.abs(mean - peer_mean) / peer_sd, len(ours.names)
    assert gaps[:count].max() < 0.15
    assert gaps[count:].max() < 0.3
    np.testing.assert_allclose(sd[:count], peer_sd[:count], rtol=0.1)
    area_sds = np.sqrt(nuts.areas.predictor.variance)
    assert np.abs((ours.predictor_mean - nuts.predictor_mean) / area_sds).max() < 0.15
    np.testing.assert_allclose(np.sqrt(ours.areas.predictor.variance), area_sds, rtol=0.1)
    if nuts.areas.statistics is not None:
        for name in ("mean_deviance", "dic", "waic", "p_w"):
            assert getattr(ours.areas.statistics, name) == pytest.approx(getattr(nuts.areas.statistics, name), abs=2)
