import csv
import json
import re
from xml.etree import ElementTree

import geopandas
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup

import distcar
from distcar.jobs.folder import files_in, read_summary

KINDS = ["predict", "compare", "erf"]


def page(summary):
    return BeautifulSoup((summary.folder / "report.html").read_text(encoding="utf-8"), "html.parser")


def section(summary, title):
    return page(summary).find("h2", string=title).parent.get_text(" ")


@pytest.mark.parametrize("kind", KINDS)
def test_findings_and_warnings_come_first(results, kind):
    first = page(results[kind]).section.get_text()
    assert results[kind].findings
    assert all(text in first for text in [*results[kind].findings, *results[kind].warnings])


@pytest.mark.parametrize(
    ("kind", "figures"),
    [
        ("predict", "prediction-map uncertainty-map calibration coverage residual-clusters importance dependence"),
        ("compare", "model-errors model-coverage calibration error-map"),
        ("erf", "relative-risks erf-1-deaths erf-2-deaths risk-map-1-deaths exceedance-map-2-deaths"),
    ],
)
def test_each_figure_of_the_page_is_also_a_valid_file(results, kind, figures):
    files = sorted((results[kind].folder / "figures").iterdir())
    assert set(figures.split()) <= {path.stem for path in files}
    assert len(files) == len(page(results[kind]).find_all("svg"))
    for path in files:
        assert ElementTree.parse(path).getroot().tag == "{http://www.w3.org/2000/svg}svg"
        assert not re.search(r'[", ]-?(nan|inf)[", ]', path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text_in_the_page(results, names, kind):
    soup = page(results[kind])
    assert not soup.find_all(["script", "img", "b"])
    name = names.exposure if kind == "erf" else names.target
    assert name in soup.h1.get_text()
    assert any(name in text.get_text() for text in soup.find_all("text"))


@pytest.mark.parametrize("kind", KINDS)
def test_no_cell_is_a_formula(results, kind):
    cells = []
    for path in results[kind].folder.glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            cells += [cell for row in csv.reader(file) for cell in row]
    assert any(cell.startswith("'=") for cell in cells)
    assert not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]


@pytest.mark.parametrize("kind", KINDS)
def test_results_hold_no_path_of_this_machine(results, kind):
    folder = results[kind].folder
    assert read_summary(folder)["files"] == files_in(folder)
    assert not [name for name in files_in(folder) if b"private-" in (folder / name).read_bytes()]


def test_the_summary_is_strict_json_with_what_repeats_the_job(results, table):
    text = (results["erf"].folder / "summary.json").read_text(encoding="utf-8")
    summary = json.loads(text, parse_constant=pytest.fail)
    assert (summary["format_version"], summary["versions"]["distcar"]) == (1, distcar.__version__)
    assert summary["spec"]["method"] == ["spar-forest", "debiased"]
    assert re.fullmatch("[0-9a-f]{64}", summary["input_hashes"]["table"])
    assert set(summary["timings"]) == {"reading", "fitting", "writing"}
    assert distcar.ErfSpec(**summary["spec"]).table == "areas.parquet"


def test_methods_follow_the_settings_and_admit_what_went_wrong(results, areas, names):
    prediction, erf = section(results["predict"], "Methods"), section(results["erf"], "Methods")
    for words in ("CAR-Forest", "30 trees", "2 iterations", "logarithm", "90% level", "the 70 areas", "272 links"):
        assert words in prediction
    censored = f"{areas[names.outcomes[1]].isna().sum()} areas, below 22"
    for words in ("20 trees", "P(sd > 0.5) = 0.05", "a rise of 2 in", censored, "2 of the 2 fits had not converged"):
        assert words in erf
    assert not re.search("glmm|Berkson|smooth|No-U-Turn|half-normal", erf)


def test_the_forest_plot_prints_each_effect(results):
    drawn = (results["erf"].folder / "figures" / "relative-risks.svg").read_text(encoding="utf-8")
    printed = np.array(re.findall(r">([\d.]+) \(([\d.]+) to ([\d.]+)\)<", drawn), dtype=float)
    np.testing.assert_allclose(printed, results["erf"].table("effects")[["rr", "lower", "upper"]], atol=0.0051)


def test_the_geopackage_has_every_area_with_its_own_results(results, areas, names):
    found = geopandas.read_file(results["predict"].folder / "results.gpkg")
    assert found.crs == areas.crs and found.geometry.geom_equals(areas.geometry).all()
    columns = ["id", "observed", "prediction", "lower", "upper"]
    pd.testing.assert_frame_equal(pd.DataFrame(found[columns]), results["predict"].table("predictions")[columns])
    assert found["id"].tolist() == areas["zone"].tolist()

    # The two outcomes' names differ only in characters that a column's name should not have.
    found, risks = geopandas.read_file(results["erf"].folder / "results.gpkg"), results["erf"].table("risks")
    for outcome, column in zip(names.outcomes, ["_deaths_debiased_risk", "_deaths_debiased_risk_"], strict=True):
        expected = risks.loc[(risks["outcome"] == outcome) & (risks["method"] == "debiased"), "risk"]
        np.testing.assert_array_equal(found[column], expected)


def test_the_graph_that_is_written_gives_the_same_results(results, areas, names, tmp_path):
    areas.drop(columns="geometry").to_parquet(tmp_path / "plain.parquet")
    graph = str(results["erf"].folder / "graph.gal")
    spec = results["erf"].spec | {"table": str(tmp_path / "plain.parquet"), "graph": graph, "method": "spar-forest"}
    again = distcar.run(spec, tmp_path / "again", workers=1)
    first = results["erf"].table("effects").query("method == 'spar-forest'")
    np.testing.assert_array_equal(again.table("effects")["rr"], first["rr"])
    assert "There are no maps" in section(again, "Maps")


def test_several_targets_have_a_section_each(table, names, tmp_path):
    targets = [names.target, names.outcomes[1]]
    job = {"kind": "predict", "table": table, "target": targets, "features": names.feature, "model": "linear"}
    summary = distcar.run(job, tmp_path, workers=1)
    assert [title.get_text() for title in page(summary).find_all("h2")][1:4] == ["All targets", *targets]
    assert len(list(tmp_path.glob("figures/prediction-map-*"))) == 2


def test_a_figure_that_cannot_be_drawn_does_not_lose_the_fit(table, names, tmp_path, monkeypatch):
    monkeypatch.setattr("distcar.report.maps.choropleth", lambda *args: 1 / 0)
    job = {"kind": "predict", "table": table, "target": names.target, "features": names.feature, "model": "linear"}
    summary = distcar.run(job, tmp_path, workers=1)
    assert summary.warnings[0].startswith("The report could not be made")
    assert summary.table("predictions")["prediction"].notna().all()
