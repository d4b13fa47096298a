"""A variable's spatial pattern, as a mix of random fields that has the same variogram."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distcar.arrays import Bools, Floats, Ints
from distcar.graph.adjacency import Graph

PAIRS = 6000
LONGEST_WALK = 200
LAGS = 20
FEWEST_PAIRS = 10
# Each smooth field is a sum of this many waves of random direction and length.
WAVES = 100


@dataclass(frozen=True)
class Pairs:
    """Pairs of areas at every distance. The first `linked` of them are neighbours."""

    first: Ints
    second: Ints
    linked: int

    @classmethod
    def of(cls, graph: Graph, known: Bools, random: np.random.Generator) -> "Pairs":
        """Neighbours, the two ends of random walks, and areas drawn at random; all of them `known`."""
        adjacency, degrees = graph.adjacency, graph.degrees
        near, far = adjacency.nonzero()
        links = random.permutation(np.flatnonzero((near < far) & known[near] & known[far]))[: 2 * PAIRS]
        starts, strangers = random.choice(np.flatnonzero(known), (2, PAIRS))
        ends, steps = starts.copy(), np.geomspace(LONGEST_WALK, 2, PAIRS) * (degrees[starts] > 0)
        for step in range(int(steps.max())):
            at = ends[walking := np.flatnonzero(steps > step)]
            ends[walking] = adjacency.indices[adjacency.indptr[at] + (random.random(len(at)) * degrees[at]).astype(int)]
        first, second = np.r_[near[links], starts, starts], np.r_[far[links], ends, strangers]
        kept = known[second] & (first != second)
        return cls(first[kept], second[kept], len(links))


@dataclass(frozen=True)
class FieldMix:
    """The variances of independent parts: a field with a Gaussian correlation of each of `ranges` over `places`, a
    level for each group of each of `groupings`, and a nugget."""

    places: Floats
    ranges: Floats
    groupings: Sequence[Ints]
    of_ranges: Floats
    of_groupings: Floats
    nugget: float

    @classmethod
    def fit(cls, values: Floats, places: Floats, groupings: Sequence[Ints], pairs: Pairs) -> "FieldMix":
        """By non-negative least squares on relative errors, since the smallest lags matter as much as the largest."""
        from scipy.optimize import nnls

        first, second = pairs.first, pairs.second
        distances = np.linalg.norm(places[first] - places[second], axis=1)
        shortest = 0.7 * np.sqrt(np.mean(distances[: pairs.linked] ** 2)) if pairs.linked else 0.0
        longest = 1.5 * places.std(axis=0).max(initial=0.0)
        ranges = (
            np.geomspace(shortest, longest, int(np.log2(longest / shortest)) + 2)
            if 0 < shortest < longest
            else np.empty(0)
        )
        apart = [groups[first] != groups[second] for groups in groupings]
        parts = np.column_stack([1 - np.exp(-((distances[:, None] / ranges) ** 2) / 2), *apart, np.ones(len(first))])

        nearest, farthest = np.maximum(np.quantile(distances, [0.01, 0.98]), 1e-3 * shortest or 1)
        lags = np.digitize(distances, np.geomspace(nearest, farthest, LAGS))
        for across in apart:
            lags = 2 * lags + across
        counts = np.bincount(lags)
        means = sparse.csr_array((1 / counts[lags], (lags, np.arange(len(lags)))))[
            counts >= min(FEWEST_PAIRS, counts.max())
        ]
        found = means @ ((values[first] - values[second]) ** 2 / 2)
        found = np.maximum(found, 1e-4 * found.mean() or 1.0)
        variances = nnls((means @ parts) / found[:, None], np.ones(len(found)), maxiter=100 * parts.shape[1] + 1000)[0]
        return cls(places, ranges, groupings, variances[: len(ranges)], variances[len(ranges) : -1], variances[-1])

    def loadings(self, columns: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """F, with F'F the covariance of field' columns over random fields of this pattern: first the rows that the
        groupings give, then the rest."""
        size = len(columns)
        grouped = [
            np.sqrt(variance) * (sparse.csr_array((np.ones(size), (groups, np.arange(size)))) @ columns)
            for groups, variance in zip(self.groupings, self.of_groupings, strict=True)
        ]
        rest = [np.sqrt(self.nugget) * columns, *self._waves(columns.astype(np.float32), random)]
        return np.vstack([columns[:0], *grouped]), np.vstack(rest)

    def _waves(self, columns: Floats, random: np.random.Generator) -> Iterator[Floats]:
        centred = self.places - self.places.mean(axis=0)
        for reach, variance in zip(self.ranges, self.of_ranges, strict=True):
            directions = random.standard_normal((centred.shape[1], WAVES))
            if variance > 0:
                phases = (centred / reach).astype(np.float32) @ directions.astype(np.float32)
                yield from (np.sqrt(variance / WAVES) * (wave(phases).T @ columns) for wave in (np.cos, np.sin))
