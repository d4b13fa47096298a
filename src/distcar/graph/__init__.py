"""Where areas are, which are neighbours, and how alike neighbours are."""

from distcar.graph.adjacency import Graph, nearest_graph
from distcar.graph.moran import Moran, morans_i
from distcar.graph.points import Points

__all__ = ["Graph", "Moran", "Points", "morans_i", "nearest_graph"]
