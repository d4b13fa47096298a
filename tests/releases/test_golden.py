"""Fitting again gives a release's numbers.

The tolerance is a thousandth of the release's interval, which allows for other processors and libraries. A number may
differ only where the changelog records a corrected result.
"""

import numpy as np
import pytest

from distcar.models.erf.assessment import Assessment
from tests.releases import cases

SHARE_OF_INTERVAL = 1e-3
# The trees of `auto` split on near-ties. Under release 0.1.0 itself, changing the last bit of the prices moves a
# prediction by up to 0.005 of its interval, and a limit by up to 0.11.
SHARES_FOR_AUTO = np.array([0.01, 0.15, 0.15])


def assert_close(now, then, columns, share=SHARE_OF_INTERVAL):
    allowed = share * (then["upper"] - then["lower"]).to_numpy()[:, None]
    np.testing.assert_array_less(np.abs(now[columns].to_numpy() - then[columns].to_numpy()) / allowed, 1)


@pytest.mark.parametrize("case", cases.PREDICTORS)
def test_predictions(release, areas, case):
    then = cases.read(release / "predictions.csv").query("case == @case")
    model = cases.fit_predictor(case, areas)
    now = cases.predictions(model, areas)
    # Corrected since 0.1.0: on a small map, the limits of car-forest and sar-forest are stretched about their middle.
    if (stretch := model.fitted_.diagnostics.get("interval_stretch", 1)) > 1:
        limits = np.log(now[["lower", "upper"]].to_numpy()) if model.log else now[["lower", "upper"]].to_numpy()
        middle = limits.mean(axis=1, keepdims=True)
        limits = middle + (limits - middle) / stretch
        now[["lower", "upper"]] = np.exp(limits) if model.log else limits
    assert_close(now, then, ["prediction", "lower", "upper"], SHARES_FOR_AUTO if case == "auto" else SHARE_OF_INTERVAL)


@pytest.mark.parametrize("case", cases.ERFS)
def test_curves_and_risks(release, areas, case, monkeypatch):
    # Intervals are now widened. With that taken out, they are the release's.
    monkeypatch.setattr(Assessment, "widened", lambda self, problem, posterior: posterior)
    now, then = cases.erf_numbers(case, areas), cases.read(release / "erfs.csv").query("case == @case")
    corrected = cases.read(release.with_name("corrected-erfs.csv")).query("case == @case and release == @release.name")
    if len(corrected):
        # Corrected since 0.1.0: debiased has another model of the confounders. It stays inside the release's interval.
        assert_close(now, then, ["value"], 0.5)
    assert_close(now, corrected if len(corrected) else then, ["value", "lower", "upper"])
