"""The areas' shapes: joined to the table, repaired, and turned into centres and neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from distcar.arrays import Bools, Floats, Ints
from distcar.data.assembly.coordinates import check_units, is_in_degrees
from distcar.data.assembly.crs import parse_crs
from distcar.data.names import counted
from distcar.data.reading.ids import DROP_UNMATCHED, Ids, join
from distcar.data.reading.shapes import Shapes
from distcar.data.reading.tables import RawTable
from distcar.errors import InputError, some_of
from distcar.graph import Graph, Points
from distcar.graph.contiguity import queen_graph
from distcar.notes import Caution

# No map has such a coordinate, and far beyond it a centroid overflows.
FARTHEST = 1e15
METRES_PER_DEGREE = 111_195.0
POLYGON, COLLECTION = shapely.GeometryType.POLYGON, shapely.GeometryType.GEOMETRYCOLLECTION


@dataclass(frozen=True)
class Boundaries:
    """One shape for each row of the table. `centres` are those of the `located` rows, whose shape is not empty."""

    source: str
    geometries: NDArray[np.object_]
    crs: str | None
    located: Bools
    centres: Points
    are_polygons: bool

    def series(self) -> Any:
        from geopandas import GeoSeries

        return GeoSeries(self.geometries, crs=self.crs and parse_crs(self.crs, self.source))

    def surround(self, xy: Floats) -> bool:
        """Whether these points lie on the same map."""
        west, south, east, north = shapely.total_bounds(self.geometries)
        return bool(np.mean((xy >= [west, south]) & (xy <= [east, north])) > 0.9)

    def graph(self, snap: float | None, notes: list[str]) -> Graph:
        on_sphere = self.centres.on_sphere
        gap = snap / METRES_PER_DEGREE if snap and on_sphere else snap
        graph, bridged = queen_graph(self.geometries, on_sphere=on_sphere, snap=gap)
        if bridged:
            notes.append(f"Linked {counted(bridged, 'pair')} of areas across slivers in {self.source} (see --snap).")
        if len(graph) > 10 and len(graph.islands) > len(graph) / 2:
            notes.append(
                Caution(f"Most areas in {self.source} touch no other. If gaps part them, give a width with --snap.")
            )
        return graph


def joined_shapes(other: RawTable, theirs: Ids, ids: Ids, source: str, notes: list[str]) -> Shapes:
    """The shapes of another file, whose rows have `theirs` for ids. Rows with one id are the parts of one area."""
    assert other.shapes is not None
    codes, names = pd.factorize(theirs)
    geometries = other.shapes.geometries[np.unique(codes, return_index=True)[1]]
    positions = join(ids, names, source, other.source, notes, remedy=DROP_UNMATCHED)
    if len(split := positions[np.bincount(codes)[positions] > 1]):
        for code in split:
            geometries[code] = shapely.union_all(shapely.make_valid(other.shapes.geometries[codes == code]))
        notes.append(
            f"Merged the rows of {other.source} that repeat an id into one shape each ({some_of(names[split])})."
        )
    return Shapes(geometries[positions], other.shapes.crs)


def repair(shapes: Shapes, crs: str | None, ids: Ids, source: str, notes: list[str]) -> Boundaries:
    """`crs` overrides the file's."""
    geometries = shapes.geometries.copy()
    if crs is None:
        crs = shapes.crs
    elif shapes.crs is not None and not parse_crs(crs, "--crs").equals(parse_crs(shapes.crs, source)):
        notes.append(f"Took {source} to be in {crs[:80]}, as --crs says, and not in the system that it declares.")
    xy, owners = shapely.get_coordinates(geometries, return_index=True)
    if len(broken := np.unique(owners[~(np.abs(xy) < FARTHEST).all(axis=1)])):
        geometries[broken] = None
    dimensions = np.where(shapely.is_empty(geometries), -1, shapely.get_dimensions(geometries))
    if dimensions.max() < 0:
        raise InputError(f"Every shape in {source} is empty. Export the boundaries again.")
    if len(mixed := np.flatnonzero((dimensions == 2) & (shapely.get_type_id(geometries) == COLLECTION))):
        _keep_polygons(geometries, mixed, ids, source, notes)
    if len(invalid := np.flatnonzero((dimensions == 2) & ~shapely.is_valid(geometries))):
        mended = shapely.make_valid(geometries[invalid], method="structure", keep_collapsed=False)
        geometries[invalid] = np.where(shapely.is_empty(mended), shapely.centroid(geometries[invalid]), mended)
        notes.append(f"Repaired {counted(len(invalid), 'invalid polygon')} in {source} ({some_of(ids[invalid])}).")
    located = dimensions >= 0
    if not located.all():
        notes.append(
            f"{source} has an empty shape for {counted(len(ids[~located]), 'area')} ({some_of(ids[~located])})."
        )
    on_sphere = crs is not None and is_in_degrees(crs, source)
    centres = shapely.get_coordinates(shapely.centroid(geometries[located]))
    check_units(centres, on_sphere, crs, ids[located], f"The coordinates of {source}", notes)
    if on_sphere:
        _centre_across_the_meridian(geometries[located], centres)
    return Boundaries(source, geometries, crs, located, Points(centres, on_sphere), bool(dimensions.max() == 2))


def _keep_polygons(geometries: NDArray[np.object_], rows: Ints, ids: Ids, source: str, notes: list[str]) -> None:
    """Clipping leaves lines and points beside an area's polygons. They would make neighbours of all that they touch."""
    strays = []
    for row in rows:
        parts = geometries[[row]]
        while (shapely.get_type_id(parts) > POLYGON).any():
            parts = shapely.get_parts(parts)
        polygons = shapely.get_type_id(parts) == POLYGON
        geometries[row] = shapely.multipolygons(parts[polygons])
        strays += [] if polygons.all() else [ids[row]]
    if strays:
        notes.append(
            f"Dropped stray lines and points from {counted(len(strays), 'area')} of {source} ({some_of(strays)})."
        )


def _centre_across_the_meridian(geometries: NDArray[np.object_], centres: Floats) -> None:
    """An area cut by the 180th meridian has parts at both edges of the map, and a centroid on the far side of Earth."""
    west, _, east, _ = shapely.bounds(geometries).T
    for row in np.flatnonzero(east - west > 180):
        whole = shapely.transform(geometries[row], lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
        if whole.bounds[2] - whole.bounds[0] < 180:
            centres[row] = (whole.centroid.x + 180) % 360 - 180, whole.centroid.y
