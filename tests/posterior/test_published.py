"""Published fits, with their sources' priors: CARBayes's vignette, Morris's Stan case study, and R-INLA.

Coefficient means must be within 0.15 posterior sd and their sds within 10%, and hyperparameter means within 0.3 sd.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from distcar import SmallArea
from distcar.data.assembly.study import load_study
from distcar.graph import morans_i
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.likelihoods import Gaussian, Poisson
from distcar.posterior.model import LatentModel
from distcar.posterior.result import FitOptions
from distcar.posterior.terms import Bym2, Leroux, Slopes
from distcar.spec import StudySpec
from distcar.spec.priors import Prior

ARCSINE = Prior("beta", (0.5, 0.5))


def read(folder, table, graph, key):
    study = load_study(StudySpec(table=str(folder / table), graph=str(folder / graph), id=key))
    return study.table, study.geography.graph.adjacency


def assert_coefficients(posterior, means, sds):
    assert (np.abs(posterior.coefficients - means) <= 0.15 * np.array(sds)).all()
    np.testing.assert_allclose(np.sqrt(np.diag(posterior.covariance)), sds, rtol=0.1)


def distance(posterior, name, published, sd=None, power=1):
    """From the published mean, in published sds or else in our own."""
    values = posterior.hyperparameter(name) ** power
    mean = posterior.weights @ values
    return abs(mean - published) / (sd or np.sqrt(posterior.weights @ (values - mean) ** 2))


@pytest.fixture(scope="module")
def glasgow(reference_data):
    table, adjacency = read(reference_data / "glasgow", "price.csv", "price.gal", "IZ")
    kinds = [table["type"] == kind for kind in ("flat", "semi", "terrace")]
    matrix = np.column_stack([table["crime"], table["rooms"], table["sales"], *kinds, table["driveshop"]])
    return np.log(table["price"].to_numpy()), Slopes("linear", matrix, tuple("abcdefg"), 100_000**0.5), adjacency


def test_glasgow_prices_match_carbayes(glasgow):
    # CARBayes centres the field but keeps the uncentred density, which has one more factor of sqrt(tau (1 - rho)).
    # Its Gamma(1, 0.01) and uniform priors are therefore these, for a field that is conditioned on summing to zero.
    y, linear, adjacency = glasgow
    field = Leroux(adjacency, Prior("gamma", (1.5, 0.01)), Prior("beta", (1, 1.5)))
    posterior = fit_laplace(LatentModel(Gaussian.plain(y), (field, linear)))
    means = [4.13372, -0.00014, 0.23364, 0.00231, -0.29463, -0.17144, -0.32364, 0.00355]
    lower = np.array([3.86401, -0.00024, 0.18157, 0.00169, -0.40660, -0.26762, -0.44746, -0.03087])
    upper = np.array([4.40626, -0.00005, 0.28404, 0.00294, -0.18623, -0.07206, -0.20580, 0.03815])
    assert_coefficients(posterior, means, (upper - lower) / 3.92)
    assert distance(posterior, "noise_sd", 0.0224, power=2) < 0.3
    assert distance(posterior, "spatial_sd", 0.0536, power=2) < 0.3
    assert distance(posterior, "rho", 0.9110) < 0.3


def test_glasgow_residuals_have_the_published_morans_i(glasgow):
    y, linear, adjacency = glasgow
    design = np.column_stack([np.ones(len(y)), linear.matrix])
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    assert morans_i(residuals, adjacency).statistic == pytest.approx(0.30141, abs=1e-5)


def lip_cancer(reference_data, graph, sd_prior, rho_prior, coefficient_sd):
    table, adjacency = read(reference_data / "lip_cancer", "lip_cancer.csv", graph, "id")
    return LatentModel(
        Poisson(table["observed"].to_numpy(), table["expected"].to_numpy()),
        (Bym2(adjacency, sd_prior, rho_prior), Slopes("x", table[["aff"]].to_numpy() / 10, ("x",), coefficient_sd)),
        intercept_sd=coefficient_sd,
    )


def test_lip_cancer_matches_stan_and_inla(reference_data):
    model = lip_cancer(reference_data, "lip_cancer.gal", Prior("half-normal", (5,)), ARCSINE, 5.0)
    posterior = fit_laplace(model)
    np.testing.assert_allclose(model.terms[0].structure.scales, 0.4853175, atol=1e-6)
    assert_coefficients(posterior, [-0.217, 0.365], [0.129, 0.134])
    assert_coefficients(posterior, [-0.2215948, 0.3706808], [0.1265029, 0.1320332])
    assert distance(posterior, "spatial_sd", 0.514, 0.0885) < 0.3
    assert distance(posterior, "rho", 0.878, 0.144) < 0.3
    assert posterior.marginals.level[4] * model.likelihood.size[4] == pytest.approx(13.8, abs=0.15 * 3.13)


def test_lip_cancer_matches_inla_with_penalised_complexity_priors(reference_data):
    model = lip_cancer(reference_data, "inla_demo.gal", Prior("pc", (1, 0.01)), Prior("pc", (0.5, 2 / 3)), 1000**0.5)
    posterior = fit_laplace(model, FitOptions(variances=("spatial",)))
    assert_coefficients(posterior, [-0.124927, 0.273210], [0.112905, 0.116403])
    assert distance(posterior, "spatial_sd", 4.843759, power=-2) < 0.3
    assert distance(posterior, "rho", 0.923338) < 0.3
    effects = pd.read_csv(reference_data / "lip_cancer" / "inla_demo_effects.csv")
    assert (np.abs(posterior.effects["spatial"] - effects["effect_mean"]) < 0.15 * effects["effect_sd"]).all()
    np.testing.assert_allclose(np.sqrt(posterior.marginals.effect_variances["spatial"]), effects["effect_sd"], rtol=0.1)


def test_new_york_injuries_match_stan(reference_data):
    table, adjacency = read(reference_data / "nyc_injuries", "nyc_injuries.csv", "nyc_injuries.gal", "geoid")
    expected = np.maximum(table["population"].to_numpy(), 10)
    field = Bym2(adjacency, Prior("half-normal", (1,)), ARCSINE)
    posterior = fit_laplace(LatentModel(Poisson(table["injuries"].to_numpy(), expected), (field,), intercept_sd=1.0))
    assert_coefficients(posterior, [-6.61], [0.0232])
    assert distance(posterior, "spatial_sd", 1.18, 0.0335) < 0.3
    assert distance(posterior, "rho", 0.540, 0.0400) < 0.3
    rows, predictor = [0, 1, 2, 499, 999, 1499, 1899], posterior.marginals.predictor
    sds = np.array([0.966, 1.02, 0.641, 4.45, 1.03, 1.20, 0.757])
    for found, published in [
        (posterior.marginals.level, [1.43, 1.62, 0.903, 21.5, 1.71, 2.22, 1.00]),
        (np.exp(predictor.quantile(0.05)), [0.334, 0.445, 0.211, 14.6, 0.513, 0.716, 0.214]),
        (np.exp(predictor.quantile(0.95)), [3.31, 3.56, 2.14, 29.3, 3.68, 4.53, 2.46]),
    ]:
        assert (np.abs((found * expected)[rows] - published) < 0.15 * sds).all()


@pytest.mark.parametrize("split", [False, True])
def test_glasgow_admissions_over_five_years_match_carbayesst(reference_data, split):
    folder = reference_data / "glasgow"
    study = load_study(
        StudySpec(table=str(folder / "pollution_health.csv"), graph=str(folder / "zones.gal"), id="IZ", period="year")
    )
    estimator = SmallArea(
        outcome="observed", expected="expected", covariates=["jsa", "price", "pm10"], space_time="ar1"
    )
    posterior = fit_laplace(replace(estimator.pose(study).model, split=split))
    # The vignette of version 4.0 gives means and 95% limits.
    widths = np.array([0.8239 - 0.4925, 0.0773 - 0.0570, 0.2357 - 0.1538, 0.0445 - 0.0217]) / 3.92
    assert_coefficients(posterior, [-0.6570, 0.0673, -0.1944, 0.0334], widths)
    assert distance(posterior, "spatial_sd", 0.0588, power=2) < 0.3
    assert distance(posterior, "rho", 0.5677) < 0.3
    assert distance(posterior, "period_rho", 0.7560) < 0.3
    assert posterior.marginals.statistics.dic == pytest.approx(10387.77, abs=5)
