import pandas as pd
import pytest
from bs4 import BeautifulSoup

import distcar
from distcar.jobs.settings import read_job_file
from tests.made_up_outcomes import FAMILIES, outcomes

PLACE = {"id": "area", "coords": ["east", "north"], "crs": "EPSG:27700", "region": "state"}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("outcomes") / "areas.csv"
    outcomes(10)[0].to_csv(path, index=False)
    return path


def page(summary):
    return BeautifulSoup((summary.folder / "report.html").read_text(encoding="utf-8"), "html.parser").get_text(" ")


@pytest.mark.filterwarnings("ignore::distcar.DistcarWarning")
def test_many_outcomes_give_the_promised_files_and_the_estimators_numbers(table, tmp_path):
    job = {"outcome": ["cases", "clustered"], "population": "tested", "threshold": [3e4, 4e4], "covariates": "x"}
    summary = distcar.run({"kind": "estimate", "table": table, **PLACE, **job}, tmp_path)
    areas, regions = summary.table("estimates"), summary.table("regions")
    assert list(areas)[:8] == ["outcome", "id", "observed", "estimate", "sd", "lower", "upper", "exceedance"]
    assert list(regions)[:6] == ["outcome", "region", "estimate", "sd", "lower", "upper"]
    assert regions["region"].fillna("").tolist() == ["S00", "S01", "S10", "S11", ""] * 2
    alone = distcar.SmallArea(**PLACE, **job | {"outcome": "clustered", "threshold": 4e4})
    pd.testing.assert_frame_equal(areas[100:].reset_index(drop=True), alone.fit(pd.read_csv(table)).estimates_)
    assert "The rate per 100,000 of cases is" in summary.findings[0]
    assert {"raw-map-1-cases", "precision-2-clustered"} <= set(distcar.plot(summary))


@pytest.mark.parametrize(
    ("family", "level", "effect", "described"),
    [
        ("negative-binomial", "relative risk", "relative risk", "as negative binomial, with mean"),
        ("binomial", "proportion", "odds ratio", "as binomial counts out of tested"),
        ("fay-herriot", "mean", "difference", "with known standard errors (se)"),
        ("gaussian", "mean", "difference", "an intrinsic conditional autoregressive"),
    ],
)
def test_findings_figures_and_methods_name_the_familys_measure(table, tmp_path, family, level, effect, described):
    job = {"table": table, **PLACE, **FAMILIES[family][0]}
    estimate = distcar.run(job | {"kind": "estimate"}, tmp_path / "estimate")
    erf = distcar.run(job | {"kind": "erf", "exposure": "x", "method": "glmm"}, tmp_path / "erf")
    assert estimate.findings[0].startswith(f"The {level} of")
    assert f": {effect} " in erf.findings[0]
    assert f"{effect.capitalize()} for a rise of 1 in x" in page(erf)
    for summary in (estimate, erf):
        assert described in page(summary) and "random level for each region (state)" in page(summary)
        assert ("relative risk" in page(summary).lower()) == (effect == "relative risk")


def test_a_job_file_with_an_outcome_and_no_exposure_is_an_estimate(tmp_path):
    (tmp_path / "job.toml").write_text("table = 'a.csv'\noutcome = 'y'\ntrials = 'n'\n")
    assert read_job_file(tmp_path / "job.toml").kind == "estimate"


def test_predict_gives_results_by_region(table, tmp_path):
    job = {"kind": "predict", "table": table, **PLACE, "target": "measured", "features": ["x"], "model": "car"}
    summary, frame = distcar.run(job, tmp_path), pd.read_csv(table)
    by_region = summary.table("predictions_by_region")
    assert by_region["mean"].tolist() == pytest.approx(frame.groupby("state")["measured"].mean().tolist())
    assert "region_sd" in summary.table("parameters")["name"].tolist()
