"""Locations on a plane or on the sphere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcar.archive import storable
from distcar.arrays import Bools, Floats, Ints

EARTH_RADIUS_METRES = 6_371_008.8
# A tie among more points than this is left to the search tree, which also breaks it the same way on every run.
WIDEST_TIE = 128


@storable("points")
@dataclass(frozen=True, eq=False)
class Points:
    """`xy` is n by 2: map coordinates or, `on_sphere`, longitude and latitude in degrees."""

    xy: Floats
    on_sphere: bool = False

    def __len__(self) -> int:
        return len(self.xy)

    @cached_property
    def cartesian(self) -> Floats:
        """Coordinates whose Euclidean distances are right: on the sphere, three of them, in metres."""
        if not self.on_sphere:
            return np.asarray(self.xy, dtype=float)
        longitude, latitude = np.radians(self.xy).T
        return EARTH_RADIUS_METRES * np.column_stack(
            [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        )

    def planar(self, about: "Points | None" = None) -> Floats:
        """Two coordinates: on the sphere, metres east and north in an azimuthal equidistant projection.

        The projection is centred on `about`, by default these points. To put new points on the same plane as the
        training points, pass the training points.
        """
        if not self.on_sphere:
            return self.cartesian
        x, y, z = (self if about is None else about).cartesian.mean(axis=0)
        longitude, latitude = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        x, y, z = self.cartesian.T
        outward = x * np.cos(longitude) + y * np.sin(longitude)
        east = y * np.cos(longitude) - x * np.sin(longitude)
        north = z * np.cos(latitude) - outward * np.sin(latitude)
        up = z * np.sin(latitude) + outward * np.cos(latitude)
        distance, bearing = EARTH_RADIUS_METRES * np.arctan2(np.hypot(east, north), up), np.arctan2(east, north)
        return np.column_stack([distance * np.sin(bearing), distance * np.cos(bearing)])

    def take(self, rows: Ints | Bools) -> "Points":
        return Points(self.xy[rows], self.on_sphere)

    def nearest(self, queries: "Points | None", k: int) -> tuple[Ints, Floats]:
        """Rows of, and distances to, the `k` points nearest each query, nearest first; fewer if there are fewer.

        Without queries, each point's nearest others. A tie goes to the row that next follows the query's own row
        number, so that many rows at one point do not all pick the same few. On the sphere, distances are chords.
        """
        from scipy.spatial import KDTree

        own = queries is None
        if queries is not None and queries.on_sphere != self.on_sphere:
            raise ValueError("Points in degrees cannot be compared with points on a map.")
        targets = (self if queries is None else queries).cartesian
        n, k = len(self), max(0, min(k, len(self) - own))
        indices, distances = np.empty((len(targets), k), dtype=np.intp), np.empty((len(targets), k))
        tree = KDTree(self.cartesian)
        rows, spare = np.arange(len(targets) if k else 0), 2
        while len(rows):
            width = min(n, k + spare)
            distance, index = (found.reshape(len(rows), width) for found in tree.query(targets[rows], width))
            farthest = distance[:, -1].copy()
            if own:
                distance[index == rows[:, None]] = np.inf
            order = np.lexsort(((index - rows[:, None]) % n, distance))[:, :k]
            indices[rows] = np.take_along_axis(index, order, axis=1)
            distances[rows] = np.take_along_axis(distance, order, axis=1)
            if width == n or spare >= WIDEST_TIE:
                break
            rows, spare = rows[distances[rows, -1] == farthest], spare * 4
        return indices, distances
