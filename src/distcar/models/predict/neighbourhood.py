"""The graph that a prediction model's spatial effect lives on."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.data.assembly.geography import DEFAULT_NEIGHBOURS
from distcar.errors import InputError
from distcar.graph import Graph, Points, nearest_graph
from distcar.models.predict.sample import Sample, Training


@storable("neighbourhood")
@dataclass(frozen=True)
class Neighbourhood:
    """The graph that the effect lives on, and where the training areas are in it.

    A graph that was `given` holds the areas with no target too. Otherwise it links the training areas to their
    nearest, and an area to predict hangs on its `neighbours` nearest training areas.
    """

    adjacency: sparse.csr_array
    nodes: Ints
    points: Points | None
    neighbours: int
    given: bool

    @classmethod
    def of(cls, training: Training, neighbours: int | None) -> "Neighbourhood":
        points, count = training.areas.points, min(neighbours or DEFAULT_NEIGHBOURS, len(training) - 1)
        if training.graph is not None:
            return cls(training.graph.adjacency, training.areas.nodes, points, count, given=True)
        assert points is not None
        return cls(nearest_graph(points, count).adjacency, np.arange(len(training)), points, count, given=False)

    def company(self, nodes: Ints) -> Ints:
        """How many training areas are in each node's connected component."""
        components = Graph(self.adjacency).components
        return np.bincount(components[self.nodes], minlength=components.max() + 1)[components[nodes]]

    def spread(self, values: np.ndarray, elsewhere: Floats | float) -> np.ndarray:
        """The training areas' values laid over the whole graph."""
        whole = np.full((self.adjacency.shape[0], *values.shape[1:]), elsewhere)
        whole[self.nodes] = values
        return whole


def check_neighbours(sample: Sample, neighbours: int | None) -> None:
    if sample.graph is not None or sample.points is None:
        return
    sample = sample.by_area()
    if neighbours is not None and neighbours >= len(sample):
        raise InputError(f"{len(sample):,} areas have a target: too few for {neighbours:,} neighbours each.")
    assert sample.points is not None
    if not np.ptp(sample.points.xy, axis=0).any():
        raise InputError("Every area with a target is at the same point. Check --coords.")
