import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from scipy.spatial.distance import cdist

from distcar.archive import read_archive, write_archive
from distcar.graph import Graph, Points, nearest_graph
from distcar.graph.points import EARTH_RADIUS_METRES

lattice = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=2, max_size=60)


@given(lattice, st.integers(1, 8))
def test_nearest_is_the_full_sort_with_ties_to_the_following_rows(xy, k):
    xy, n = np.array(xy, dtype=float), len(xy)
    indices, distances = Points(xy).nearest(None, k)
    apart = cdist(xy, xy)
    for row in range(n):
        others = sorted(set(range(n)) - {row}, key=lambda other: (apart[row, other], (other - row) % n))[:k]
        assert indices[row].tolist() == others
        assert distances[row] == pytest.approx(apart[row, others])


def test_many_rows_at_one_point_have_no_self_links_and_no_hub():
    graph = nearest_graph(Points(np.zeros((100, 2))), 3)
    assert not graph.adjacency.diagonal().any()
    assert set(graph.degrees) == {6}


def test_a_tie_too_wide_to_sort_is_still_repeatable():
    first, second = (Points(np.zeros((400, 2))).nearest(None, 3)[0] for _ in range(2))
    assert (first == second).all()
    assert (first != np.arange(400)[:, None]).all()


@given(lattice, st.integers(1, 5))
def test_the_nearest_graph_is_symmetric_and_binary(xy, d):
    graph = nearest_graph(Points(np.array(xy, dtype=float)), d)
    dense = graph.adjacency.toarray()
    assert (dense == dense.T).all()
    assert set(dense.ravel()) == {0, 1}
    assert graph.degrees.min() >= min(d, len(xy) - 1)


def test_neighbours_cross_the_180th_meridian():
    points = Points(np.array([[179.9, 0], [178.0, 0], [-179.9, 0]]), on_sphere=True)
    indices, distances = points.nearest(None, 1)
    assert indices[0, 0] == 2
    assert distances[0, 0] == pytest.approx(22_239, abs=1)


def test_a_degree_of_longitude_is_short_in_the_north():
    xy = np.array([[0, 70], [1.5, 70], [0, 71.0]])
    assert Points(xy, on_sphere=True).nearest(None, 1)[0][0, 0] == 1
    assert Points(xy).nearest(None, 1)[0][0, 0] == 2


def test_the_local_plane_agrees_with_geodesics_and_can_be_shared():
    xy = np.random.default_rng(0).uniform([178, 50], [182, 54], (20, 2))
    points = Points(xy, on_sphere=True)
    plane = points.planar()
    geodesic = Geod(a=EARTH_RADIUS_METRES, f=0).inv(*xy[:10].T, *xy[10:].T)[2]
    assert np.linalg.norm(plane[:10] - plane[10:], axis=1) == pytest.approx(geodesic, rel=1e-3)
    assert np.corrcoef(plane[:, 1], xy[:, 1])[0, 1] > 0.99
    assert points.take([3, 4]).planar(about=points) == pytest.approx(plane[3:5])


def test_components_and_islands_survive_an_archive(tmp_path):
    write_archive(tmp_path / "graph", Graph.from_links(5, np.array([0, 1, 3, 2]), np.array([1, 0, 4, 2])))
    graph = read_archive(tmp_path / "graph")
    assert graph.components.tolist() == [0, 0, 1, 2, 2]
    assert graph.islands.tolist() == [2]
    assert graph.take(np.array([4, 0, 3])).adjacency.toarray().tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
