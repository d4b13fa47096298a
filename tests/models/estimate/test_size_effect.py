import numpy as np
import pandas as pd
import pytest

from distcar import SmallArea
from distcar.compute import Compute, Inline
from distcar.models.estimate.size_effect import SizeEffect
from distcar.posterior.conditional import PREDICTOR
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.likelihoods import FAMILIES
from distcar.posterior.model import LatentModel
from distcar.posterior.result import FitOptions
from distcar.posterior.terms import Independent

pytestmark = pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")


def fitted(further_sd, covariates="x"):
    random = np.random.default_rng(0)
    expected, x = np.exp(random.normal(3.5, 1.3, 2000)), random.normal(size=2000)
    sds = np.sqrt(0.1**2 + further_sd**2 / (1 + 4 * expected / np.median(expected)))
    truth = np.exp(0.2 * x + sds * random.normal(size=2000))
    frame = pd.DataFrame({"cases": random.poisson(expected * truth), "expected": expected, "x": x})
    model = SmallArea(outcome="cases", expected="expected", covariates=covariates).fit(frame, compute=Compute(Inline()))
    inside = (model.estimates_["lower"] < truth) & (truth < model.estimates_["upper"])
    return model.result_.diagnostics.get("size_sd", 0), inside[expected < np.quantile(expected, 0.2)].mean()


def test_small_areas_that_stray_further_get_wider_intervals():
    sd, covered = fitted(0.35)
    assert sd == pytest.approx(0.35, abs=0.07)
    assert covered > 0.92


def test_the_effect_is_left_out_where_it_is_not_needed_and_from_a_plain_map():
    assert fitted(0.0)[0] < 0.1
    assert fitted(0.35, covariates=())[0] == 0


def test_means_variances_and_draws_agree_with_dense_algebra():
    random = np.random.default_rng(1)
    values, errors, shares = random.normal(size=12), random.uniform(0.3, 1, 12), random.random(12)
    terms = Independent("area", 12, 0.3), SizeEffect(shares, 0.8)
    model = LatentModel(FAMILIES["fay-herriot"].of(values, errors**-2, None, {}), terms, intercept_sd=1.0)
    found = fit_laplace(model, FitOptions(draws=4000, drawn=(PREDICTOR,)))
    covariance = np.linalg.inv(np.linalg.inv(1 + np.diag(0.3**2 + 0.8**2 * shares)) + np.diag(errors**-2))
    np.testing.assert_allclose(found.predictor_mean, covariance @ (values / errors**2), atol=1e-6)
    np.testing.assert_allclose(found.marginals.predictor.variance, np.diag(covariance), rtol=1e-5)
    np.testing.assert_allclose(found.draws.effects[PREDICTOR].var(axis=1), np.diag(covariance), rtol=0.1)
