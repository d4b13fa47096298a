"""Coordinates made from a graph and a variable, in which that variable changes at an even pace."""

import numpy as np
from scipy import sparse

from distcar.arrays import Bools, Floats
from distcar.graph.adjacency import Graph

LANDMARKS = 24
# More than a map's two, since stretching some links bends the map out of its plane.
DIMENSIONS = 5
# A link's squared length is this share of the variable's squared change along it, and the rest that of the links
# around it. A little of the whole map's mean is added, so that no link has no length.
OWN_SHARE, FLOOR = 0.7, 0.05


def deformed_coordinates(graph: Graph, values: Floats, known: Bools, random: np.random.Generator) -> Floats:
    """Areas are near if a path joins them along which the `known` values change little (after Sampson and Guttorp,
    1992).

    A plume's surroundings are stretched, and a state with one value shrinks. Path lengths become coordinates by
    multidimensional scaling on a few landmarks (de Silva and Tenenbaum, 2004).
    """
    from scipy.sparse.csgraph import dijkstra

    size, links = len(graph), sparse.triu(graph.adjacency, 1).tocoo()
    usable = known[links.row] & known[links.col]
    squares = usable * (values[links.row] - values[links.col]) ** 2
    ends = np.r_[links.row, links.col]
    totals, counts = (np.bincount(ends, np.tile(part, 2), size) for part in (squares, usable))
    mean = squares.sum() / max(usable.sum(), 1) or 1.0
    totals, counts = totals + graph.adjacency @ totals, counts + graph.adjacency @ counts
    local = np.where(counts > 0, totals / np.maximum(counts, 1), mean)
    around = (local[links.row] + local[links.col]) / 2
    lengths = np.sqrt(np.where(usable, OWN_SHARE * squares + (1 - OWN_SHARE) * around, around) + FLOOR * mean)

    landmarks = random.permutation(size)[:LANDMARKS]
    paths = dijkstra(sparse.csr_array((lengths, (links.row, links.col)), shape=(size, size)), False, landmarks)
    squared = np.where(np.isfinite(paths), paths, np.median(paths[np.isfinite(paths)])) ** 2
    among = squared[:, landmarks]
    strengths, axes = np.linalg.eigh((among.mean(axis=0) + among.mean(axis=1)[:, None] - among - among.mean()) / 2)
    kept = np.flatnonzero(strengths > 1e-9 * strengths[-1])[-DIMENSIONS:]
    return (among.mean(axis=1)[:, None] - squared).T @ (axes[:, kept] / np.sqrt(strengths[kept])) / 2
