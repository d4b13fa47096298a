"""Ids, graph files and coordinates."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from distcar.data.assembly.study import load_study, study_from_frame
from distcar.errors import InputError
from distcar.graph import Points, nearest_graph
from distcar.graph.gal import write_gal
from distcar.spec import StudySpec

TABLE = "id,x,y,v\nC,3000,0,1\nA,1000,0,\nB,2000,0,3\nD,9000,0,4\n"
GAL = "4\nA 1\nB\nB 2\nA C\nC 2\nB D\nD 1\nC\n"
ISLAND = "4\nA 1\nB\nD 0\n\nB 2\nA C\nC 1\nB\n"


def links(study):
    return sorted(
        "-".join(sorted(study.ids[[i, j]]))
        for i, j in zip(*sparse.triu(study.geography.graph.adjacency).coords, strict=True)
    )


@pytest.mark.parametrize(
    "graph",
    [
        GAL,
        ("0 4 zones id" + GAL[1:]).replace("\n", "\r\n").encode("utf-16"),
        "4\n1 2 3 4\n2 1 3\n3 2 1 2\n4 1 1\n",
        "4\n3 1 0\n0 2 2 3\n1 1 2\n2 2 0 1\n",
        "A B\nB C\nC D\n",
        "one;other\nA;B\nB;A\nB;C\nC;B\nC;D\nD;C\n",
        "Links\n\nweight,to,from,remark\n1,A,B,ok\n1,B,C,\n1,C,D,\n0,A,D,\n",
        '"","a","b"\n"1","A","B"\n"2","B","C"\n"3","C","D"\n',
        "0 4 zones id\nA B 1.5\nB C 2\nC D 1\n",
        "0 0 1 1\n0 0 1 0\n1 1 0 0\n1 0 0 0\n",
    ],
    ids=["gal", "geoda", "inla", "inla from 0", "edges", "both ways", "named columns", "row names", "gwt", "matrix"],
)
def test_each_format_is_joined_in_the_tables_order(load, write, graph):
    study = load(TABLE, id="id", graph=write(graph, "zones.gal"))
    assert study.ids.tolist() == ["C", "A", "B", "D"]
    assert links(study) == ["A-B", "B-C", "C-D"]
    assert set(study.hashes) == {"table", "graph"}


def test_an_area_with_no_outcome_stays_in_the_graph(load, write):
    study = load(TABLE, id="id", graph=write(GAL))
    assert np.isnan(study.numbers("v", "target")[1])
    assert study.geography.neighbourhood(3).degrees[1] == 1


def test_an_island_is_linked_to_its_nearest_area_and_named(load, write):
    study = load(TABLE, id="id", coords=["x", "y"], graph=write(ISLAND))
    assert links(study) == ["A-B", "B-C", "C-D"]
    assert study.notes == ("Linked 1 island with no neighbour to the nearest area (D to C).",)


@pytest.mark.parametrize("graph", [ISLAND, "A,B\nB,C\n", "id,neighbour\nA,B\nB,C\nD,\n"])
def test_without_coordinates_an_island_stays_alone(load, write, graph):
    study = load(TABLE, id="id", graph=write(graph))
    assert study.geography.graph.islands.tolist() == [3]
    assert "alone, for want of coordinates (D)" in study.notes[-2]
    assert "2 separate components, of sizes 3, 1" in study.notes[-1]


def test_one_way_links_and_self_links_are_repaired(load, write):
    study = load(TABLE, id="id", graph=write("4\nA 2\nA B\nB 1\nC\nC 2\nB D\nD 1\nC\n", "g.gal"))
    assert links(study) == ["A-B", "B-C", "C-D"]
    assert study.notes == (
        "Dropped the link to itself of 1 area in g.gal (A).",
        "Made 1 one-way link in g.gal two-way.",
    )


def test_a_subset_of_the_graph_goes_on_with_a_note(load, write):
    study = load(TABLE.replace("A,1000,0,\n", ""), id="id", graph=write(GAL, "zones.gal"))
    assert links(study) == ["B-C", "C-D"]
    assert study.notes == ("Left out 1 area of zones.gal that areas.csv lacks (A).",)


def test_ids_that_a_spreadsheet_changed_are_matched_and_noted(load, write):
    study = load("fips,v\n6037,1\n1001.0,2\n12086,3\n", id="fips", graph=write("01001 06037\n06037 12086\n"))
    assert links(study) == ["1001.0-6037", "12086-6037"]
    assert "6037 as 06037, 1001.0 as 01001" in study.notes[0]


@pytest.mark.parametrize(
    ("table", "graph", "message"),
    [
        (
            TABLE.replace("D,", "E,"),
            GAL,
            r"1 area in areas.csv is not in g.gal \(E\). g.gal has 1 that the table lacks \(D\)",
        ),
        (TABLE.replace("D,", "E,"), "A B\nB C\nC D\n", r"not in g.gal \(E\)"),
        (TABLE.replace("D,", "A,"), GAL, r"repeats 1 id \(A\)"),
        (TABLE.replace("D,", ","), GAL, r"'id' is empty in 1 row .*data row 4"),
        ("id,v\n3.6005E+10,1\n3.6005E+10,2\n", GAL, "A spreadsheet has rounded them"),
        ("id,v\n1,1\n2,2\n", "01 2\n001 2\n", "id 1 .* more than one way"),
        ("id,v\n0,1\n1,2\n", "2\n1 1\n2\n2 1\n1\n", "numbers its areas from 1.*no --id"),
        (TABLE, GAL.replace("4", "5"), "says that it has 5 areas, but lists 4"),
        (TABLE, GAL.replace("B 2", "B 3"), "area B has 3 neighbours, but lists 2"),
        (TABLE, GAL.replace("B D", "B Z"), r"no entry of their own \(Z\)"),
        (TABLE, "0 1 0 0\n1 0 1 0\n0 1 0 1\n", "g.gal"),
    ],
)
def test_a_join_that_fails_names_the_ids(load, write, table, graph, message):
    with pytest.raises(InputError, match=message):
        load(table, id="id", graph=write(graph, "g.gal"))


def test_without_an_id_the_graph_finds_its_column_or_goes_by_rows(load, write):
    assert load(TABLE, graph=write(GAL)).ids.tolist() == ["C", "A", "B", "D"]
    numbered = "3\n1 1\n2\n2 2\n1 3\n3 1\n2\n"
    assert links(load("rank,v\n2,5\n1,6\n3,7\n", graph=write(numbered))) == ["1-2", "2-3"]
    assert load("key,v\n2,5\n1,6\n3,7\n", graph=write("0 3 a KEY" + numbered[1:])).geography.graph.degrees.tolist() == [
        2,
        1,
        1,
    ]
    with pytest.raises(InputError, match=r"could be rows of areas.csv or values of 'area_id'"):
        load("area_id,v\n2,5\n1,6\n3,7\n", graph=write(numbered))


def test_a_graph_of_other_areas_is_noticed():
    xy = np.random.default_rng(0).uniform(0, 9999, (80, 2))
    graph = nearest_graph(Points(xy), 4)
    assert not any(
        "hardly nearer" in note for note in study_from_frame(pd.DataFrame(xy), coords=["0", "1"], graph=graph).notes
    )
    assert "hardly nearer" in study_from_frame(pd.DataFrame(xy[::-1]), coords=["0", "1"], graph=graph).notes[0]


@given(
    st.lists(st.text('ab 0"é', min_size=1, max_size=4).map("Z{}Z".format), min_size=3, max_size=12, unique=True),
    st.randoms(),
)
def test_a_written_graph_reads_back_in_any_order(write, ids, random):
    graph = nearest_graph(Points(np.array([[random.random(), random.random()] for _ in ids])), 2)
    write_gal(path := Path(write("")), graph, ids)
    order = np.array(random.sample(range(len(ids)), len(ids)))
    study = study_from_frame(pd.DataFrame({"id": np.array(ids)[order]}), id="id", graph=path)
    assert (study.geography.graph.adjacency != graph.take(order).adjacency).nnz == 0


@settings(max_examples=80)
@given(st.text('ABCD0124   ,\n\n\n"', max_size=30), st.sampled_from([None, "id"]))
def test_any_graph_file_gives_a_graph_or_a_message(load, write, text, id):
    try:
        assert len(load(TABLE, id=id, graph=write(text, "g.gal")).geography.graph) == 4
    except InputError as error:
        assert "g.gal" in str(error)


def test_graphs_in_memory():
    from libpysal.graph import Graph
    from libpysal.weights import W

    frame = pd.DataFrame({"id": ["B", "A", "C"]}, index=[7, 8, 9])
    by_id = {"A": ["B"], "B": ["A", "C"], "C": ["B"]}
    matrix = sparse.csr_array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
    for graph in (matrix, Graph.from_dicts(by_id), W(by_id), Graph.from_dicts({9: [7], 8: [7], 7: [8, 9]})):
        assert links(study_from_frame(frame, id="id", graph=graph)) == ["A-B", "B-C"]
    with pytest.raises(InputError, match="3 by 3, for 2 areas"):
        study_from_frame(frame[:2], graph=matrix)


@pytest.mark.parametrize(
    ("names", "crs", "on_sphere", "note"),
    [
        ("Longitude,Latitude", None, True, None),
        ("centroid_lng,centroid_lat", None, True, None),
        ("x,y", "EPSG:4269", True, None),
        ("x,y", "4326", True, None),
        ("x,y", None, False, "could be degrees, but no reference system is given"),
        ("x,y", "EPSG:27700", False, "could be degrees, but the reference system is a map projection"),
    ],
)
def test_degrees_are_known_by_crs_or_name_else_a_warning(load, names, crs, on_sphere, note):
    study = load(f"{names}\n-3.2,55.9\n-4.25,55.8\n", coords=names.split(","), crs=crs)
    assert study.geography.points.on_sphere == on_sphere
    assert note in study.notes[0] if note else study.notes == ()


def test_latitude_first_is_put_right(load):
    study = load("lat,lon\n55.9,-3.2\n55.8,-4.25\n", coords=["lat", "lon"])
    assert study.geography.points.xy[0].tolist() == [-3.2, 55.9]
    assert "order lon, lat" in study.notes[0]


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (TABLE, {"coords": ["x", "v"]}, r"missing for 1 area \(A\)"),
        (TABLE, {"coords": ["x"]}, "takes two columns"),
        (TABLE, {"coords": ["x", "y"], "crs": "EPSG:4326"}, "out of range for C, A, B, D"),
        (TABLE, {"coords": ["x", "y"], "crs": "EPSG:1"}, "not a known reference system"),
        (TABLE, {"coords": ["x", "y"], "crs": "+init=/data/grid:1"}, "refers to a file"),
        (TABLE, {"coords": ["x", "y"], "crs": "+proj=merc +nadgrids=shift"}, "refers to a file"),
        (TABLE, {"coords": ["x", "y"], "crs": "/data/map.prj"}, "refers to a file"),
        ("id,lon,lat\nA,1,2\nB,3,4\n", {"coords": ["lon", "lat"], "crs": "EPSG:27700"}, "are degrees, but --crs"),
        ("id,x,y\nA,999,2\nB,999,2\n", {"coords": ["x", "y"]}, "same point"),
        (TABLE, {}, "Give --coords x,y, --geometry FILE or --graph FILE"),
    ],
)
def test_wrong_coordinates_say_what_to_do(load, table, flags, message):
    with pytest.raises(InputError, match=message):
        load(table, id="id", **flags).geography.neighbourhood()


def test_californias_repeated_points(reference_data):
    table = str(reference_data / "california_housing" / "housing.csv")
    graph = load_study(StudySpec(table=table, coords=["longitude", "latitude"])).geography.neighbourhood()
    assert graph.degrees.min() == 7
    assert not graph.adjacency.diagonal().any()


def test_a_csv_and_a_graph_need_no_heavy_library(write):
    script = f"""
import sys
from distcar.data.preparation.features import Encoder
from distcar.data.assembly.study import StudySpec, load_study
from distcar.graph.lisa import lisa
study = load_study(StudySpec(table={write(TABLE)!r}, id="id", coords=["x", "y"], graph={write(ISLAND)!r}))
Encoder.fit(study.table).transform(study.table)
print(*{{"geopandas", "libpysal", "sklearn", "shapely", "pyproj", "esda"}} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
