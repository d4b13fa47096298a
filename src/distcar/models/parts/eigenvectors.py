"""Moran eigenvector maps of an exponential kernel, extended to any place by Nystrom's method.

See Liu 2020, sections 2.2.2 and 3.2.2.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.cluster.vq import vq
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.graph import Points
from distcar.models.parts.radial import radial_sums

KNOT_ROLE = 203
CLUSTERING_ROUNDS = 20


@storable("eigenvector-maps")
@dataclass(frozen=True)
class EigenvectorMaps:
    """Map patterns, broadest first. At the knots they are the eigenvectors of the doubly centred kernel."""

    knots: Floats
    reach: float
    weights: Floats
    offsets: Floats

    @classmethod
    def fit(cls, points: Points, count: int, seed: int) -> "EigenvectorMaps":
        """At most `count` maps. With more places than that, the knots are the centres of k-means clusters."""
        knots = np.unique(points.cartesian, axis=0)
        if len(knots) > count + 1:
            knots = _cluster_centres(knots, count + 1, seed)
        distances = cdist(knots, knots)
        reach = float(minimum_spanning_tree(sparse.csr_array(distances)).max())
        kernel = np.exp(-distances / reach)
        means = kernel.mean(axis=0)
        values, vectors = np.linalg.eigh(kernel - means - means[:, None] + means.mean())
        sound = np.flatnonzero(values > 1e-8 * values.max())[::-1]
        weights = vectors[:, sound] / values[sound]
        return cls(knots, reach, weights, means @ weights)

    def take(self, maps: Ints) -> "EigenvectorMaps":
        return replace(self, weights=self.weights[:, maps], offsets=self.offsets[maps])

    def at(self, points: Points) -> Floats:
        return radial_sums(points.cartesian, self.knots, lambda d: np.exp(-d / self.reach), self.weights) - self.offsets


def _cluster_centres(places: Floats, count: int, seed: int) -> Floats:
    """Lloyd's rounds from a random start. A cluster that empties is dropped."""
    origin = places.mean(axis=0)
    places = places - origin
    centres = np.random.default_rng([seed, KNOT_ROLE]).choice(places, count, replace=False)
    for _ in range(CLUSTERING_ROUNDS):
        cluster = vq(places, centres)[0]
        sizes = np.bincount(cluster)
        centres = np.column_stack([np.bincount(cluster, axis) for axis in places.T])[sizes > 0] / sizes[sizes > 0, None]
    return centres + origin
