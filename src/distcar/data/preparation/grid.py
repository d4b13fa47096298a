"""Exposure from the cells of a grid to areas."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from distcar.arrays import Floats
from distcar.data.assembly.crs import parse_crs
from distcar.data.assembly.study import Study, study_from_frame
from distcar.data.names import counted
from distcar.data.preparation.prepared import PreparedTable
from distcar.errors import InputError, some_of
from distcar.graph import Points


def grid_to_areas(
    grid: pd.DataFrame | Study,
    areas: Any,
    *,
    values: Sequence[str],
    id: str | None = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    weight: str | None = None,
    within: float | None = None,
) -> PreparedTable:
    """Each area's mean over the cells whose centre it covers; with no such cell, the one nearest its centroid.

    `coords` and `crs` describe a data frame of cells, and `id` a GeoDataFrame of areas. `weight` names a column of
    the grid, such as its population. An area with no cell `within` that distance (metres, for degrees) stays empty.
    """
    cells = grid if isinstance(grid, Study) else study_from_frame(grid, coords=coords, crs=crs)
    zones = areas if isinstance(areas, Study) else study_from_frame(areas, id=id)
    if zones.geography.geometry is None:
        raise InputError(f"{zones.source} has no polygons to average the grid over.")
    notes: list[str] = []
    centroids = zones.geography.locations("Taking the nearest cell")
    points = Points(_on_the_areas_map(cells, zones, notes), centroids.on_sphere)
    area, cell = shapely.STRtree(shapely.points(points.xy)).query(
        zones.geography.geometry.to_numpy(), predicate="covers"
    )
    if len(area) == 0 and not _overlap(points.xy, zones.geography.geometry.total_bounds):
        raise InputError(f"The cells of {cells.source} lie far from the areas. Check --coords, and give their --crs.")
    weights = np.ones(len(points)) if weight is None else cells.numbers(weight, "weight")
    if not (weights >= 0).all():
        raise InputError(f"The weight '{weight}' in {cells.source} is missing or negative in some cells. Correct it.")

    n = len(zones.ids)
    table = pd.DataFrame({zones.roles[0] if zones.roles else "id": zones.ids})
    for name in (cells.column(name, "value") for name in ([values] if isinstance(values, str) else values)):
        value = cells.numbers(name, "value")
        if not (known := np.isfinite(value)).any():
            raise InputError(f"'{name}' in {cells.source} has no values.")
        inside, used = area[known[cell]], cell[known[cell]]
        # Where every cell of an area has weight 0, they count equally.
        share = np.where(np.bincount(inside, weights[used], n)[inside] > 0, weights[used], 1.0)
        total = np.bincount(inside, share, n)
        mean = np.bincount(inside, share * value[used], n) / np.where(total > 0, total, 1)
        lacking = np.flatnonzero(total == 0)
        indices, distances = points.take(known).nearest(centroids.take(lacking), 1)
        nearest, distance = indices[:, 0], distances[:, 0]
        near = distance <= (np.inf if within is None else within)
        mean[lacking] = np.where(near, value[known][nearest], np.nan)
        table[name] = mean
        if near.any():
            notes.append(
                f"'{name}': the nearest cell, at most {distance[near].max():,.6g} away, stands for "
                f"{counted(int(near.sum()), 'area')} with none inside."
            )
        if not near.all():
            notes.append(f"'{name}' is empty for {zones.name_rows(lacking[~near])} with no cell within {within:,g}.")
    table["grid_cells"] = np.bincount(area, minlength=n)
    return PreparedTable(table, tuple(notes))


def _on_the_areas_map(cells: Study, zones: Study, notes: list[str]) -> Floats:
    xy = cells.geography.locations("A grid").xy
    if cells.geography.crs is None or zones.geography.crs is None:
        unknown = some_of(study.source for study in (cells, zones) if study.geography.crs is None)
        notes.append(f"No reference system is given for {unknown}; the grid and the areas were taken to share one.")
        return xy
    ours, theirs = parse_crs(cells.geography.crs, cells.source), parse_crs(zones.geography.crs, zones.source)
    if not ours.equals(theirs, ignore_axis_order=True):
        from pyproj import Transformer

        xy = np.column_stack(Transformer.from_crs(ours, theirs, always_xy=True).transform(*xy.T))
        if not np.isfinite(xy).all():
            raise InputError(f"Some cells of {cells.source} cannot be put on the areas' map. Crop the grid first.")
        notes.append(f"Moved the grid from {ours.name} to {theirs.name}.")
    if theirs.is_geographic:
        # Climate grids often count longitude from 0 to 360.
        west = -180 if zones.geography.geometry is not None and zones.geography.geometry.total_bounds[0] < 0 else 0
        outside = (xy[:, 0] < west) | (xy[:, 0] > west + 360)
        xy = np.column_stack([np.where(outside, (xy[:, 0] - west) % 360 + west, xy[:, 0]), xy[:, 1]])
    return xy


def _overlap(xy: Floats, bounds: Floats) -> bool:
    """Whether the two extents are within their own sizes of each other."""
    low, high = xy.min(axis=0), xy.max(axis=0)
    margin = max((high - low).max(), (bounds[2:] - bounds[:2]).max()) / 2
    return bool(((low - margin <= bounds[2:]) & (high + margin >= bounds[:2])).all())
