import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import sparse
from shapely import MultiPolygon, Polygon, box

from distcar.data.assembly.study import load_study, study_from_frame
from distcar.data.reading.files import LimitError, ReadingLimits
from distcar.errors import InputError
from distcar.spec import StudySpec

TABLE = "code,v\n03,1\n01,2\n02,3\n"
ROW = [box(1000, 0, 2000, 1000), box(2000, 0, 3000, 1000), box(3000, 1000, 4000, 2000)]


def zones(shapes=ROW, crs="EPSG:27700", **columns):
    columns = columns or {"code": [f"{number + 1:02}" for number in range(len(shapes))]}
    return gpd.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


def links(study):
    return sorted(zip(*(ends.tolist() for ends in sparse.triu(study.geography.graph.adjacency).coords), strict=True))


def saved(frame, folder, suffix):
    if suffix == "parquet":
        frame.to_parquet(path := folder / "zones.parquet")
        return str(path)
    (folder / "parts").mkdir(exist_ok=True)
    frame.to_file(path := folder / "parts" / f"zones.{suffix.replace('zip', 'shp')}")
    return shutil.make_archive(folder / "zones", "zip", folder, "parts") if suffix == "zip" else str(path)


@pytest.mark.parametrize("limits", [None, ReadingLimits()], ids=["local", "limited"])
@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "zip", "parquet"])
def test_each_format_as_boundaries_and_as_the_table(load, tmp_path, suffix, limits):
    path = saved(zones(code=["01", "02", "03"], town=["Île", "Süd", None], n=[1.5, None, 3]), tmp_path, suffix)
    study = load(TABLE, limits, id="code", geometry=path)
    assert links(study) == [(0, 2), (1, 2)]
    assert study.geography.points.xy.tolist() == [[3500, 1500], [1500, 500], [2500, 500]]
    assert study.geography.geometry[0].equals(ROW[2])
    assert study.geography.geometry.crs.to_epsg() == 27700
    assert study.notes == ()
    itself = load_study(StudySpec(table=path, id="code"), limits)
    assert links(itself) == [(0, 1), (1, 2)]
    assert itself.table["town"].tolist()[:2] == ["Île", "Süd"]
    np.testing.assert_array_equal(itself.numbers("n", "feature"), [1.5, np.nan, 3])
    with pytest.raises(LimitError, match="2 rows"):
        load_study(StudySpec(table=path), ReadingLimits(rows=2))


def test_the_boundaries_id_may_have_another_name_and_type(load, tmp_path):
    path = saved(zones(GEOID=[1001, 1002, 1003], size=[5, 6, 7]), tmp_path, "gpkg")
    study = load("fips,v\n01003,1\n01001,2\n", id="fips", geometry=path)
    assert study.geography.points.xy[:, 0].tolist() == [3500, 1500]
    assert "Joined 'fips' to 'GEOID'" in study.notes[0]
    assert "Left out 1 area of zones.gpkg that areas.csv lacks (1002)." in study.notes
    assert load("n,v\n6,1\n5,2\n", id="n", geometry=path, geometry_id="size").geography.points.xy[:, 0].tolist() == [
        2500,
        1500,
    ]
    with pytest.raises(InputError, match="--geometry-id: GEOID, size"):
        load(TABLE, id="code", geometry=path)
    with pytest.raises(InputError, match=r"not in zones.gpkg \(1009\)"):
        load("geoid,v\n1001,1\n1009,2\n", id="geoid", geometry=path)
    with pytest.raises(InputError, match="Give --id"):
        load(TABLE, geometry=path)


def test_several_layers_need_a_choice(load, tmp_path):
    for layer in ("old", "new"):
        zones(ROW if layer == "new" else ROW[::-1]).to_file(path := str(tmp_path / "z.gpkg"), layer=layer)
    with pytest.raises(InputError, match=r"layers (old, new|new, old).*--layer"):
        load(TABLE, id="code", geometry=path)
    assert load(TABLE, id="code", geometry=path, layer="new").geography.points.xy[0, 0] == 3500


def test_an_invalid_polygon_is_repaired_and_named():
    bow_tie = Polygon([(0, 0), (1000, 1000), (1000, 0), (0, 1000)])
    study = study_from_frame(zones([bow_tie, *ROW]), id="code")
    assert study.geography.geometry[0].area == 500_000
    assert (0, 1) in links(study)
    assert study.notes == ("Repaired 1 invalid polygon in the table (01).",)


@pytest.mark.parametrize("empty", [None, Polygon()])
def test_an_empty_shape_is_kept_alone_and_named(empty):
    frame = zones([*ROW, empty])
    study = study_from_frame(frame, id="code")
    assert study.geography.graph.islands.tolist() == [3]
    assert "empty shape for 1 area (04)" in study.notes[0]
    with pytest.raises(InputError, match=r"shape is empty for 1 area \(04\). Give --coords"):
        study.geography.locations("Kriging")
    located = study_from_frame(frame.assign(x=[1500, 2500, 3500, 1100], y=500), id="code", coords=["x", "y"])
    assert (0, 3) in links(located)


def test_parts_of_one_area_count_whether_in_one_row_or_several(load, tmp_path):
    far = box(4000, 1000, 5000, 2000)
    assert links(study_from_frame(zones([MultiPolygon([ROW[0], far]), *ROW[1:]]))) == [(0, 1), (0, 2), (1, 2)]
    study = load(TABLE, id="code", geometry=saved(zones([*ROW, far], code=["01", "02", "03", "01"]), tmp_path, "gpkg"))
    assert links(study) == [(0, 1), (0, 2), (1, 2)]
    assert "repeat an id into one shape each (01)" in study.notes[0]


def test_slivers_and_overlaps_are_bridged_but_not_near_corners(load, tmp_path):
    shapes = [box(0, 0, 1000, 1000), box(1000.2, 0, 2000, 999), box(1999, 1, 3000, 998), box(-1000, -1000, -0.2, -0.2)]
    study = study_from_frame(zones([*shapes, box(-2000, -1000, -1000, -5)]))
    assert links(study) == [(0, 1), (1, 2), (3, 4)]
    assert "1 pair of areas across slivers" in study.notes[1]
    path = saved(
        zones([box(0, 0, 1000, 1000), box(1020, 0, 2000, 1000), box(1020, 1020, 2000, 2000)]), tmp_path, "gpkg"
    )
    assert links(load(TABLE, id="code", geometry=path, snap=30)) == [(0, 1), (0, 2), (1, 2)]


def test_areas_at_the_180th_meridian():
    cut = MultiPolygon([box(179, 10, 180, 11), box(-180, 10, -179.5, 11)])
    study = study_from_frame(
        zones([cut, box(179, 0, 180, 1), box(-180, 0, -179, 1), box(178, 10, 179, 11)], "EPSG:4326")
    )
    assert study.geography.points.xy[0] == pytest.approx([179.75, 10.5])
    assert links(study) == [(0, 3), (1, 2)]
    assert not any("island" in note for note in study.notes)


def test_a_layer_of_points_gives_locations_and_no_graph():
    study = study_from_frame(zones(shapely.points([[1, 50], [2, 51]]), "EPSG:4326"))
    assert (study.geography.graph, study.geography.geometry, study.geography.points.on_sphere) == (None, None, True)
    assert "could be degrees" in study_from_frame(zones(shapely.points([[1, 50], [2, 51]]), None)).notes[-1]


def test_a_shapefile_without_its_parts(tmp_path):
    path = Path(saved(zones(), tmp_path, "shp"))
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        load_study(StudySpec(table=str(path)))


def test_formats_that_refer_to_other_files_are_refused(load, write, tmp_path):
    other = saved(zones(), tmp_path, "gpkg")
    layer = f"<OGRVRTLayer name='zones'><SrcDataSource>{other}</SrcDataSource></OGRVRTLayer>"
    vrt = f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>"
    with pytest.raises(InputError, match="not in a format"):
        load(TABLE, id="code", geometry=write(vrt, "zones.gpkg"))
    with pytest.raises(InputError, match="not a GeoPackage"):
        load(TABLE, id="code", geometry=write("SQLite format 3\0" + vrt, "zones.gpkg"))
    linked = json.loads(zones().to_json()) | {"crs": {"type": "link", "properties": {"href": other}}}
    with pytest.raises(InputError, match="is a link, which is not followed"):
        load(TABLE, id="code", geometry=write(json.dumps(linked), "zones.geojson"))
    with closing(sqlite3.connect(other)) as database:
        database.execute("CREATE VIEW more AS SELECT * FROM zones")
    assert len(load(TABLE, id="code", geometry=other).ids) == 3
    with pytest.raises(InputError, match=r"view or computed table \('more'\)"):
        load(TABLE, ReadingLimits(), id="code", geometry=other)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet"])
def test_a_file_cut_short_gets_a_message(tmp_path, suffix):
    path = Path(saved(zones(), tmp_path, suffix))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"zones.{suffix}"):
        load_study(StudySpec(table=str(path), id="code"))


@pytest.mark.parametrize(
    ("folder", "table", "id", "name"),
    [("glasgow", "price.csv", "IZ", "zones"), ("us_counties", "counties.csv", "fips", "counties")],
)
def test_boundaries_give_the_published_adjacency(reference_data, folder, table, id, name):
    folder = reference_data / folder
    spec = StudySpec(table=str(folder / table), id=id, geometry=str(folder / f"{name}.gpkg"))
    listed = spec.model_copy(update={"graph": str(folder / f"{name}.gal")})
    assert links(load_study(spec, ReadingLimits())) == links(load_study(listed))
