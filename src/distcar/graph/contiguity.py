"""Neighbours from boundaries: areas that share at least a point (queen contiguity)."""

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import sparse

from distcar.arrays import Bools, Floats, Ints
from distcar.graph.adjacency import Graph

# A gap narrower than this share of the smaller area's width is a flaw of digitising.
SLIVER = 1e-3
SLIVER_ASPECT = 20


def queen_graph(polygons: NDArray[np.object_], *, on_sphere: bool, snap: float | None = None) -> tuple[Graph, int]:
    """The graph, and how many of its links bridge a gap. `snap` is the widest gap, in the polygons' own units."""
    n = len(polygons)
    owners: Ints = np.arange(n)
    if on_sphere:
        polygons, owners = _wrapped(polygons)
    shared = _sharing_a_vertex(polygons)
    # Shared vertices find nearly every link cheaply. Only the other close pairs need geometry.
    gap = SLIVER * np.sqrt(np.nan_to_num(shapely.area(polygons))) if snap is None else np.full(len(polygons), snap)
    west, south, east, north = shapely.bounds(polygons).T
    first, second = shapely.STRtree(polygons).query(shapely.box(west - gap, south - gap, east + gap, north + gap))
    known = shared.row.astype(np.int64) * len(polygons) + shared.col
    undecided = (first < second) & ~np.isin(first * len(polygons) + second, known)
    first, second = first[undecided], second[undecided]
    shapely.prepare(polygons)
    close = shapely.dwithin(polygons[first], polygons[second], np.minimum(gap[first], gap[second]))
    first, second = first[close], second[close]
    apart = ~shapely.intersects(polygons[first], polygons[second])
    shapely.destroy_prepared(polygons)
    linked = ~apart
    widths = np.minimum(gap[first], gap[second])[apart]
    linked[apart] = snap is not None or _run_together(polygons[first[apart]], polygons[second[apart]], widths)
    first, second, bridged = first[linked], second[linked], int(np.sum(linked & apart))
    return Graph.from_links(n, owners[np.append(shared.row, first)], owners[np.append(shared.col, second)]), bridged


def _sharing_a_vertex(polygons: NDArray[np.object_]) -> sparse.coo_array:
    xy, owners = shapely.get_coordinates(polygons, return_index=True)
    distinct, vertices = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    incidence = sparse.csr_array((np.ones(len(owners)), (owners, vertices)), shape=(len(polygons), len(distinct)))
    return (incidence @ incidence.T).tocoo()


def _run_together(first: NDArray[np.object_], second: NDArray[np.object_], gap: Floats) -> Bools:
    """A sliver is long and thin, unlike two corners that nearly meet."""
    alongside = shapely.intersection(shapely.boundary(shapely.buffer(first, 0)), shapely.buffer(second, gap))
    return shapely.length(alongside) > SLIVER_ASPECT * gap


def _wrapped(polygons: NDArray[np.object_]) -> tuple[NDArray[np.object_], Ints]:
    """Add a copy, one turn to the west, of each area that reaches the 180th meridian from that side."""
    at_edge = np.flatnonzero(shapely.bounds(polygons)[:, 2] >= 180 - 1e-6)
    copies = shapely.transform(polygons[at_edge], lambda xy: xy - [360, 0])
    return np.concatenate([polygons, copies]), np.concatenate([np.arange(len(polygons)), at_edge])
