"""`estimate` against R-INLA (through SUMMER and bigDM), sae and glmmTMB, on their data."""

import numpy as np
import pandas as pd
import pytest

from distcar import SmallArea

pytestmark = pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")


@pytest.mark.parametrize("priors", [["sd=pc(1, 0.01)", "rho=pc(0.5, 0.6667)"], []], ids=["their priors", "ours"])
def test_king_county_prevalences_match_inla(reference_data, priors):
    folder = reference_data / "king_county_diabetes"
    model = SmallArea(outcome="cases", trials="trials", id="id", graph=folder / "areas.gal", prior=priors)
    found = model.fit(pd.read_csv(folder / "diabetes.csv")).estimates_
    published = [
        *([0.136, 0.107, 0.168], [0.191, 0.145, 0.241], [0.065, 0.049, 0.083]),
        *([0.085, 0.064, 0.109], [0.072, 0.056, 0.089], [0.081, 0.058, 0.106]),
    ]
    # With other priors than theirs, only the estimates are compared.
    columns = 3 if priors else 1
    np.testing.assert_allclose(
        found[["estimate", "lower", "upper"]].iloc[:6, :columns], np.array(published)[:, :columns], atol=0.003
    )


def test_milk_matches_sae(reference_data):
    table, peer = (pd.read_csv(reference_data / "milk" / name) for name in ("milk.csv", "sae_reference.csv"))
    model = SmallArea(outcome="direct", se="sd", covariates="major_area")
    found = model.fit(table.astype({"major_area": "category"})).estimates_
    assert (np.abs(found["estimate"] - peer["eblup_reml"]) < 0.2 * np.sqrt(peer["mse_reml"])).all()
    np.testing.assert_allclose(found["sd"], np.sqrt(peer["mse_reml"]), rtol=0.12)


def test_spain_matches_inlas_bym2(reference_data):
    folder = reference_data / "spain_municipalities"
    model = SmallArea(
        outcome="observed", expected="expected", id="id", graph=folder / "municipalities.gal", prior="rho=beta(1, 1)"
    )
    found = model.fit(pd.read_csv(folder / "municipalities.csv", dtype={"id": str})).parameters_.set_index("name")
    mean, sd = found.loc["spatial_sd", ["mean", "sd"]]
    # The mean of 1 / sd^2, to second order. The published sds are read from the 95% limits.
    assert (1 + 3 * (sd / mean) ** 2) / mean**2 == pytest.approx(73.03, abs=0.3 * (93.82 - 56.02) / 3.92)
    assert found["mean"]["rho"] == pytest.approx(0.831, abs=0.3 * (0.943 - 0.665) / 3.92)
    assert model.fit_["dic"][0] == pytest.approx(27426.29, abs=10)
