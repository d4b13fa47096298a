import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from distcar.data.assembly.study import load_study, study_from_frame
from distcar.data.preparation.features import choose_features
from distcar.errors import InputError
from distcar.jobs.geopackage import write_geopackage
from distcar.spec import parse_spec

KEYS = {"id": "zone", "period": "year"}


@pytest.fixture
def panel():
    """25 squares in three years, shuffled, with two rows lost."""
    rng = np.random.default_rng(0)
    rows = [
        (f"z{x + 1}{y + 1}", year, 1000.0 * x, 1000.0 * y, f"r{x}")
        for x in range(5)
        for y in range(5)
        for year in (2016, 2017, 2019)
    ]
    frame = pd.DataFrame(rows, columns=["zone", "year", "x", "y", "state"]).assign(value=rng.normal(size=75))
    return frame.sample(73, random_state=1, ignore_index=True)


def squares(frame):
    return geopandas.GeoDataFrame(
        frame, geometry=shapely.box(frame.x, frame.y, frame.x + 1000, frame.y + 1000), crs=27700
    )


def test_the_geography_has_each_area_once_and_rows_point_into_it(panel):
    study = study_from_frame(squares(panel), **KEYS, coords="x,y", region="state")
    geography = study.geography
    assert (len(geography), len(geography.geometry), geography.graph.adjacency.nnz) == (25, 25, 2 * 72)
    assert list(study.ids) == list(panel.zone)
    np.testing.assert_array_equal(geography.points.xy[study.areas], panel[["x", "y"]])
    np.testing.assert_array_equal(geography.geometry.bounds.minx.to_numpy()[study.areas], panel.x)
    assert (
        list(geography.regions.names[geography.regions.of_area[study.areas]])
        == list(study.table.state)
        == list(panel.state)
    )
    assert list(study.periods.names[study.periods.of_row]) == list(panel.year.astype(str))
    assert study.periods.times.tolist() == [0, 1, 3]
    assert (study.roles, study.coords, study.notes) == (("zone", "year", "x", "y"), ("x", "y"), ())
    assert study.name_rows(np.array([0])) == f"1 row ({panel.zone[0]} in {panel.year[0]})"
    assert choose_features(study, features=(), exclude=(), taken=())[0] == ["state", "value"]


def test_a_graph_file_is_joined_to_the_areas(load, write):
    study = load("zone,year\nB,2019\nA,2018\nC,2018\nB,2018\n", **KEYS, graph=write("3\nA 1\nC\nB 1\nC\nC 2\nA B\n"))
    assert study.geography.graph.adjacency.toarray().tolist() == [[0, 0, 1], [0, 0, 1], [1, 1, 0]]


def test_a_location_may_drift_or_be_left_out_but_not_jump(panel):
    panel.loc[panel.year == 2016, "x"] += 30
    panel.loc[(panel.year == 2019) & (panel.zone == "z22"), "x"] = np.nan
    study = study_from_frame(panel, **KEYS, coords="x,y")
    assert (study.geography.points.xy % 1000 == 0).all()
    assert "the latest was used" in study.notes[0]
    panel.loc[(panel.year == 2016) & (panel.zone == "z11"), ["x", "y"]] = 4000
    with pytest.raises(InputError, match=r"quite different places, for 1 area \(z11\)"):
        study_from_frame(panel, **KEYS, coords="x,y")


def test_a_repeated_area_and_period_is_an_error(panel):
    with pytest.raises(InputError, match=f"{panel.zone[3]} in {panel.year[3]}; data row 74"):
        study_from_frame(pd.concat([panel, panel[3:4]]), **KEYS)


def test_a_panel_without_the_flag_is_told_of_it(panel, write):
    with pytest.raises(InputError, match="Give --period year"):
        study_from_frame(panel, id="zone")
    job = {"kind": "estimate", "table": write(panel.to_csv(index=False)), "outcome": "value", "family": "gaussian"}
    with pytest.raises(InputError, match="--id zone --period year"):
        load_study(parse_spec(job | {"coords": ["x", "y"]}))
    for study in (
        load_study(parse_spec(job)),
        study_from_frame(squares(panel)),
        study_from_frame(panel.assign(row=range(73)), id="row", coords="x,y"),
    ):
        assert "--id zone --period year" in study.notes[0]


def test_dated_sales_at_a_few_shared_addresses_are_no_panel():
    rng = np.random.default_rng(0)
    sales = pd.DataFrame(rng.integers([1000, 1000, 1950], [1012, 1012, 2020], (300, 3)), columns=["x", "y", "year"])
    assert not study_from_frame(sales, coords="x,y").notes
    assert not study_from_frame(sales).notes


@pytest.mark.parametrize(
    ("flags", "message"), [({"period": "t"}, "needs --id"), ({"space_time": "ar1"}, "with --period")]
)
def test_flags_that_need_others(flags, message):
    with pytest.raises(InputError, match=message):
        parse_spec({"kind": "predict", "table": "t.csv", "target": "y", **flags})


def test_the_geopackage_has_a_row_for_each_area_and_a_column_for_each_period(panel, tmp_path):
    study = study_from_frame(panel, **KEYS, coords="x,y")
    table = pd.DataFrame({"id": panel.zone, "period": panel.year.astype(str), "estimate": panel.value})
    write_geopackage(tmp_path, study, {"estimates": table})
    written = geopandas.read_file(tmp_path / "results.gpkg").set_index("id").drop(columns="geometry").sort_index()
    assert list(written) == ["estimate_2016", "estimate_2017", "estimate_2019"]
    np.testing.assert_array_equal(written, panel.pivot(index="zone", columns="year", values="value"))


def test_an_area_stays_in_one_region(panel):
    panel.loc[(panel.zone == "z11") & (panel.year == 2017), "state"] = "r4"
    with pytest.raises(InputError, match=r"z11 in r[04] and r[04]"):
        study_from_frame(panel, **KEYS, region="state")
