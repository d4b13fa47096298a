"""Statistical packages' files, JSON, and the geographic formats beyond the GeoPackage."""

import importlib
import inspect
import json
import os
import shutil
import sqlite3
import subprocess
import time
from contextlib import closing

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pyreadstat
import pytest
import rdata
import shapely

from distcar.data.assembly.study import load_study
from distcar.data.reading import apart, tables
from distcar.data.reading.files import InputFile, LimitError, ReadingLimits
from distcar.errors import InputError
from distcar.spec import StudySpec

TABLE = pd.DataFrame({"fips": ["01001", "01003", "01005"], "name": ["Ávila", "León", "Soria"], "v": [1.5, np.nan, 3]})
ZONES = geopandas.GeoDataFrame(TABLE, geometry=[shapely.box(x, 0, x + 1000, 1000) for x in (0, 1000, 2000)], crs=27700)
WRITERS = {
    "stata 114": lambda path: TABLE.to_stata(path, write_index=False),
    "stata 118": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "spss": lambda path: pyreadstat.write_sav(TABLE, path),
    "compressed spss": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "sas transport": lambda path: pyreadstat.write_xport(TABLE, path),
    "rds": lambda path: rdata.write_rds(path, TABLE),
    "rdata": lambda path: rdata.write_rda(path, {"areas": TABLE, "n": np.array([3])}, compression="xz"),
    "feather": TABLE.to_feather,
    "json lines": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "census api": lambda path: path.write_text(json.dumps([list(TABLE), *json.loads(TABLE.to_json(orient="values"))])),
    **{
        f"json {how}": lambda path, how=how: TABLE.to_json(path, orient=how)
        for how in ("records", "columns", "index", "split")
    },
    "json table": lambda path: TABLE.to_json(path, orient="table", index=False),
}


@pytest.fixture
def here(monkeypatch):
    """Readers run in this process, which saves starting one for each."""
    monkeypatch.setattr(tables, "read_apart", lambda reader, *arguments: reader(*arguments))


def read(path, limits=None, **settings):
    return load_study(StudySpec(table=str(path), id="fips", **settings), limits)


def assert_is_the_table(study):
    pd.testing.assert_frame_equal(study.table.astype({"fips": object, "name": object}), TABLE)


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_the_same_table_whatever_its_name(here, tmp_path, kind):
    WRITERS[kind](path := tmp_path / "areas.bin")
    assert_is_the_table(read(path))
    with pytest.raises(LimitError, match="2 rows"):
        read(path, ReadingLimits(rows=2))


def test_labelled_codes_become_categories_but_ids_and_amounts_stay(here, tmp_path):
    frame = pd.DataFrame({"fips": [1001, 1003], "kind": [2, 1], "income": [-8, 5], "when": [232, 235]})
    labels = {"fips": {1001: "A", 1003: "B"}, "kind": {1: "town", 2: "farm"}, "income": {-8: "Refused"}}
    pyreadstat.write_dta(
        frame, path := tmp_path / "a.dta", variable_value_labels=labels, variable_format={"when": "%tq"}
    )
    study = read(path)
    assert study.table.to_numpy().tolist() == [["1001", "farm", -8, "2018Q1"], ["1003", "town", 5, "2018Q4"]]
    assert "income (-8 is 'Refused')" in " ".join(study.notes)


SF = """
ring <- function(x) list(matrix(c(x, x + 1000, x + 1000, x, x, 0, 0, 1000, 1000, 0), 5))
shape <- function(parts, kind) structure(parts, class = c("XY", kind, "sfg"))
shapes <- list(shape(ring(0), "POLYGON"), shape(list(ring(1000)), "MULTIPOLYGON"), shape(ring(2000), "POLYGON"))
zones <- data.frame(fips = c("a", "b", "c"), n = c(1L, NA, 3L), kind = factor(c(2, 1, 2)), day = .Date(17532 + 0:2))
zones$geometry <- structure(shapes, class = c("sfc_GEOMETRY", "sfc"), crs = list(wkt = "EPSG:27700"))
saveRDS(structure(zones, class = c("sf", "data.frame")), "z.rds")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_what_r_itself_saves_keeps_its_factors_dates_and_shapes(here, tmp_path):
    subprocess.run(["Rscript", "-"], input=SF, text=True, cwd=tmp_path, check=True)
    study = read(tmp_path / "z.rds", period="day")
    assert (list(study.periods.names), study.table["kind"].tolist()) == (
        ["2018-01-01", "2018-01-02", "2018-01-03"],
        ["2", "1", "2"],
    )
    np.testing.assert_array_equal(study.table["n"], [1, np.nan, 3])
    assert (study.geography.crs, study.geography.graph.degrees.tolist()) == ("EPSG:27700", [1, 2, 1])


def crash(file):
    os.abort()


def hang(file):
    time.sleep(60)


def swell(file):
    return np.ones(2**31, dtype=np.uint8).sum()


@pytest.mark.parametrize(
    ("reader", "message"), [(crash, "its reader stopped"), (hang, "did not end"), (swell, "too large")]
)
def test_a_reader_that_fails_in_any_way_is_a_refusal(monkeypatch, tmp_path, reader, message):
    source = f"import os, time\nimport numpy as np\n{inspect.getsource(reader)}"
    (tmp_path / f"{reader.__name__}_reader.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    monkeypatch.setattr(apart, "SECONDS_TO_START", 0.05 if reader is hang else 60)
    function = getattr(importlib.import_module(f"{reader.__name__}_reader"), reader.__name__)
    with pytest.raises(InputError, match=message):
        apart.read_apart(function, InputFile("a.sav", b"$FL2", "", ReadingLimits(unpacked_bytes=2**20)))


def test_a_file_is_read_in_a_process_of_its_own(tmp_path):
    WRITERS["spss"](path := tmp_path / "a.sav")
    assert_is_the_table(read(path, ReadingLimits()))


@pytest.mark.parametrize(
    ("driver", "name"), [("FlatGeobuf", "z.fgb"), ("OpenFileGDB", "z.gdb"), ("OpenFileGDB", "z.gdb.zip")]
)
def test_formats_that_cannot_be_checked_are_read_here_and_refused_by_a_server(tmp_path, driver, name):
    ZONES.to_file(
        tmp_path / name.removesuffix(".zip"), driver=driver, **({"SPATIAL_INDEX": "NO"} if "fgb" in name else {})
    )
    if name.endswith(".zip"):
        shutil.make_archive(tmp_path / "z.gdb", "zip", tmp_path, "z.gdb")
    assert_is_the_table(study := read(tmp_path / name))
    assert study.geography.graph.degrees.tolist() == [1, 2, 1]
    with pytest.raises(InputError, match="which a server does not take"):
        read(tmp_path / name, ReadingLimits())


@pytest.mark.parametrize("encoding", ["utf-8", "latin1"])
def test_a_shapefile_or_its_table_needs_no_cpg(tmp_path, encoding):
    ZONES.to_file(tmp_path / "z.shp", encoding=encoding)
    (tmp_path / "z.cpg").unlink()
    for name in ("z.shp", "z.dbf"):
        assert_is_the_table(read(tmp_path / name, ReadingLimits()))
    (tmp_path / "z.dbf").write_bytes((tmp_path / "z.dbf").read_bytes()[:-50])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "z.dbf")


def test_edits_in_a_geopackages_journal_are_read_and_the_file_is_untouched(tmp_path):
    ZONES.to_file(path := tmp_path / "z.gpkg", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect(path, isolation_level=None)) as editor:
        editor.execute("PRAGMA journal_mode=WAL")
        editor.execute("UPDATE z SET v = 7 WHERE fips = '01003'")
        before = path.read_bytes()
        zipped = shutil.make_archive(tmp_path.with_name("journalled"), "zip", tmp_path)
        for given in (path, zipped):
            assert read(given, ReadingLimits()).table["v"].tolist() == [1.5, 7, 3]
        assert path.read_bytes() == before


TOPOLOGY = {
    "type": "Topology",
    "transform": {"scale": [0.5, 0.25], "translate": [-90, 30]},
    "arcs": [[[2, 0], [0, 2]], [[2, 2], [-2, 0], [0, -2], [2, 0]], [[2, 0], [2, 0], [0, 2], [-2, 0]]],
    "objects": {
        "counties": {
            "type": "GeometryCollection",
            "geometries": [
                {"type": "Polygon", "arcs": [[0, 1]], "id": "01001"},
                {"type": "MultiPolygon", "arcs": [[[2, -1]]], "id": "01003"},
            ],
        },
        "nation": {"type": "Polygon", "arcs": [[1, 2]]},
    },
}


def test_topojson_gives_the_shapes_that_gdal_finds(load, write):
    path = write(json.dumps(TOPOLOGY), "map.json")
    with pytest.raises(InputError, match=r"layers counties, nation.*--layer"):
        load("fips\n1001\n1003\n", id="fips", geometry=path)
    study = load("fips\n1001\n1003\n", id="fips", geometry=path, layer="counties")
    assert shapely.equals(
        study.geography.geometry.to_numpy(), pyogrio.read_dataframe(path, layer="counties").geometry.to_numpy()
    ).all()
    assert study.geography.graph.degrees.tolist() == [1, 1]


def test_topojson_cannot_swell_or_link(load):
    ring = {"type": "Polygon", "arcs": [[0, -1] * 300]}
    swollen = TOPOLOGY | {"arcs": [[[1, 1]] * 500], "objects": {"a": ring}}
    with pytest.raises(LimitError, match="when unpacked"):
        load(json.dumps(swollen), ReadingLimits(unpacked_bytes=10**6))
    with pytest.raises(InputError, match="is a link"):
        load(json.dumps(TOPOLOGY | {"crs": {"type": "link", "properties": {"href": "map.prj"}}}), layer="counties")


def test_a_stray_line_in_a_collection_makes_no_neighbours(tmp_path):
    stray = shapely.GeometryCollection(
        [shapely.MultiPolygon([ZONES.geometry[0]]), shapely.LineString([(0, 500), (2500, 500)])]
    )
    ZONES.set_geometry([stray, *ZONES.geometry[1:]], crs=27700).to_file(path := tmp_path / "z.gpkg")
    study = read(path)
    assert study.geography.graph.degrees.tolist() == [1, 2, 1]
    assert "Dropped stray lines and points from 1 area of z.gpkg (01001)." in study.notes
