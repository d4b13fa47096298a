"""Predictions of the spatial model against dense kriging and simulation."""

import numpy as np
import pytest

from distcar.compute import Compute, Inline
from distcar.graph import Points
from distcar.models.predict import spatial_effect
from distcar.models.predict.neighbourhood import Neighbourhood
from distcar.models.predict.sample import Areas
from distcar.posterior.terms import Leroux
from tests.posterior.graphs import connected, covariance_of

TRAINING = np.delete(np.arange(30), 4)
PLACES = Points(np.column_stack(np.divmod(np.arange(30), 6)).astype(float))
REGIONS = np.array(list("abc"), dtype=object)[np.arange(30) % 3]


@pytest.fixture(params=[None, REGIONS], ids=["no regions", "regions"])
def case(request, monkeypatch):
    monkeypatch.setattr(spatial_effect, "QUICK_DRAWS", 10_000)
    random, regions = np.random.default_rng(5), request.param
    x = random.normal(size=(30, 1))
    noise = random.multivariate_normal(np.zeros(30), covariance_of(Leroux(connected()), 0.6, 0.8) + 0.09 * np.eye(30))
    y = 1 + 0.5 * x[:, 0] + noise + 0.5 * (np.arange(30) % 3)
    around = Neighbourhood(connected(), TRAINING, PLACES.take(TRAINING), 3, given=True)
    labels = None if regions is None else regions[TRAINING]
    model = spatial_effect.SpatialModel(y[TRAINING], x[TRAINING], ("x",), around, labels, "leroux", seed=0)
    return model.fit(Compute(Inline()), final=False), x, y, regions


def test_an_area_in_the_graph_is_kriged(case):
    fit, x, y, regions = case
    found, design = fit.hyperparameters(), np.column_stack([np.ones(30), x])
    covariance = 1e5 * design @ design.T + covariance_of(Leroux(connected()), found["spatial_sd"], found["rho"])
    covariance += found["noise_sd"] ** 2 * np.eye(30) + found.get("region_sd", 0) ** 2 * (REGIONS[:, None] == REGIONS)
    gain = np.linalg.solve(covariance[np.ix_(TRAINING, TRAINING)], covariance[TRAINING, 4])
    mean, variance = fit.predict(Areas(x[[4]], None, np.array([4]), None if regions is None else regions[[4]]), x[[4]])
    assert mean[0] == pytest.approx(gain @ y[TRAINING], abs=1e-4)
    assert variance[0] == pytest.approx(covariance[4, 4] - gain @ covariance[TRAINING, 4], rel=0.02)


def test_a_new_area_gets_the_leroux_conditional_of_its_neighbours_and_a_new_region_its_prior(case):
    fit, random, place = case[0], np.random.default_rng(0), Points(np.array([[0.1, 0.2]]))
    found = {name: values[0] for name, values in fit.nodes.items()}
    divisor = 3 * found["rho"] + 1 - found["rho"]
    own = found["rho"] * fit.field.draws[[0, 1, 6]].sum(axis=0) / divisor
    spread = np.sqrt(found["spatial_sd"] ** 2 / divisor + found["noise_sd"] ** 2 + found.get("region_sd", 0) ** 2)
    simulated = 0.3 + fit.unit * (np.array([1, 2.0]) @ fit.drawn_coefficients + own + random.normal(0, spread, 10_000))
    new = Areas(np.array([[2.0]]), place, np.array([-1]), np.array(["elsewhere"], dtype=object))
    mean, variance = fit.predict(new, new.features, np.array([0.3]))
    assert mean[0] == pytest.approx(simulated.mean(), abs=0.04 * simulated.std())
    assert variance[0] == pytest.approx(simulated.var(), rel=0.04)
