"""Matrices, WinBUGS lists, GWT, the Census Bureau's files, and numbers that may be ids or rows."""

import numpy as np
import pandas as pd
import pytest

from distcar.errors import InputError
from distcar.graph import Points, nearest_graph
from distcar.graph.gal import write_gal
from distcar.notes import Caution

XY = np.random.default_rng(0).uniform(1000, 9000, (12, 2))
GRAPH = nearest_graph(Points(XY), 2)
W = GRAPH.adjacency.toarray().astype(int)
IDS = np.array([f"01{2 * n + 1:03}" for n in range(12)])
NAMED = pd.DataFrame(W, IDS, IDS)
PAIRS = list(zip(*np.nonzero(W + np.eye(12)), strict=True))
TABLE = "fips,v\n" + "".join(f"{id},1\n" for id in IDS)


def listed(numbers):
    return ",\n".join(map(str, numbers))


FILES = {
    "bare matrix": NAMED.to_csv(sep=" ", header=False, index=False),
    "row-standardised": NAMED.div(W.sum(axis=1), axis=0).to_csv(header=False, index=False, float_format="%.3e"),
    "write.csv of a bare matrix": pd.DataFrame(W, range(1, 13), [f"V{n}" for n in range(1, 13)]).to_csv(),
    "pandas' bare matrix": pd.DataFrame(W).to_csv(),
    "ids on both sides": NAMED.iloc[::-1, np.roll(range(12), 5)].to_csv(),
    "write.table": NAMED.iloc[::-1, ::-1].add_prefix("X").to_csv(sep=" ", index_label=False),
    "a title, and commas at the ends": "Neighbours,,\n" + NAMED.to_csv(lineterminator=",\n"),
    "ids on top": NAMED.iloc[::-1, ::-1].to_csv(index=False, sep=";"),
    "ids at the side": NAMED.iloc[::-1, ::-1].to_csv(header=False),
    "winbugs": f"list(adj = c(\n{listed(np.nonzero(W)[1] + 1)}),\nnum = c({listed(W.sum(axis=1))}))",
    "census 2010": "".join(
        (f'"A, AL"\t{IDS[i]}' if n == 0 or PAIRS[n - 1][0] != i else "\t") + f'\t"B, AL"\t{IDS[j]}\n'
        for n, (i, j) in enumerate(PAIRS)
    ),
    "census 2025": "County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length\n"
    + "".join(f"A, AL|{IDS[i]}|B, AL|{IDS[j]}|12.5\n" for i, j in PAIRS),
    "gwt at no distance": "0 12 map fips\n" + "".join(f"{IDS[i]} {IDS[j]} {i % 2 * j % 2}\n" for i, j in PAIRS),
    "gwt with one number": "12\n" + "".join(f"{IDS[i]} {IDS[j]} 0.5\n" for i, j in PAIRS),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_format_gives_the_same_graph(load, write, kind):
    study = load(TABLE, id="fips", graph=write(FILES[kind], "g.txt"))
    np.testing.assert_array_equal(study.geography.graph.adjacency.toarray(), W)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (pd.DataFrame(np.hypot(*(XY[:, None] - XY).T), IDS, IDS).to_csv(), "as a matrix of distances would"),
        (NAMED.iloc[:9].to_csv(), "should be square"),
        (NAMED.iloc[:9, :9].to_csv(header=False, index=False), "has 9 areas and no ids"),
        ("list(num = c(1, 2), adj = c(2, 1))", "num adds up to 3"),
        ("list(num = c(1, 1), adj = c(2, 3))", "from 1 to 2"),
    ],
)
def test_what_is_no_graph_of_these_areas_is_refused(load, write, text, message):
    with pytest.raises(InputError, match=message):
        load(TABLE, id="fips", graph=write(text, "g.txt"))


@pytest.mark.parametrize("numbers_are_rows", [True, False])
def test_locations_tell_row_positions_from_ids_and_without_them_there_is_a_warning(load, tmp_path, numbers_are_rows):
    ids = np.random.default_rng(1).permutation(12)
    order = np.arange(12) if numbers_are_rows else np.argsort(ids)
    write_gal(path := tmp_path / "nb.gal", GRAPH.take(order), map(str, range(1, 13)), keyed=False)
    table = pd.DataFrame({"zone": ids + 1, "x": XY[:, 0], "y": XY[:, 1]}).to_csv(index=False)
    study = load(table, id="zone", coords=["x", "y"], graph=str(path))
    np.testing.assert_array_equal(study.geography.graph.adjacency.toarray(), W)
    assert not any(isinstance(note, Caution) for note in study.notes)
    assert "could be the ids of areas.csv or its row positions" in load(table, id="zone", graph=str(path)).notes[0]


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
def test_a_written_graph_names_its_key_so_that_nobody_takes_it_for_rows(load, tmp_path):
    from libpysal.io import open as open_weights

    write_gal(path := tmp_path / "graph.gal", GRAPH, map(str, range(1, 13)))
    assert path.read_text().startswith("0 12 areas id\n")
    np.testing.assert_array_equal(open_weights(str(path)).read().full()[0], W)
    study = load("zone,v\n" + "".join(f"{n},7\n" for n in range(12, 0, -1)), graph=str(path))
    np.testing.assert_array_equal(study.geography.graph.adjacency.toarray(), W[::-1, ::-1])
    assert not any(isinstance(note, Caution) for note in study.notes)
