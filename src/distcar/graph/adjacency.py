"""Which areas are neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distcar.archive import storable
from distcar.arrays import Bools, Ints
from distcar.graph.points import Points


@storable("graph")
@dataclass(frozen=True, eq=False)
class Graph:
    """`adjacency` is symmetric, of zeros and ones, with an empty diagonal, in the table's order."""

    adjacency: sparse.csr_array

    @classmethod
    def from_links(cls, n: int, first: Ints, second: Ints) -> "Graph":
        """Make every link two-way, and ignore repeats and links from an area to itself."""
        apart = first != second
        first, second = first[apart].astype(np.int32), second[apart].astype(np.int32)
        ends = np.concatenate([first, second]), np.concatenate([second, first])
        adjacency = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(n, n))
        adjacency.sum_duplicates()
        adjacency.data[:] = 1.0
        return cls(adjacency)

    def __len__(self) -> int:
        return self.adjacency.shape[0]

    @cached_property
    def components(self) -> Ints:
        """The number of each area's connected component, from 0."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.adjacency, directed=False)[1]

    @property
    def degrees(self) -> Ints:
        return np.diff(self.adjacency.indptr)

    @property
    def islands(self) -> Ints:
        """The rows that have no neighbour."""
        return np.flatnonzero(self.degrees == 0)

    def take(self, rows: Ints | Bools) -> "Graph":
        """The links among these areas alone."""
        return Graph(self.adjacency[rows][:, rows].sorted_indices())

    def with_links(self, first: Ints, second: Ints) -> "Graph":
        rows, columns = self.adjacency.nonzero()
        return Graph.from_links(len(self), np.concatenate([rows, first]), np.concatenate([columns, second]))


def nearest_graph(points: Points, d: int) -> Graph:
    """Two areas are neighbours if either is among the other's `d` nearest."""
    nearest, _ = points.nearest(None, d)
    return Graph.from_links(len(points), np.repeat(np.arange(len(points)), nearest.shape[1]), nearest.ravel())
