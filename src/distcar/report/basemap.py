"""The areas as pixels. They are drawn once, as row numbers, so that each map of them is only a table look-up."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw

from distcar.arrays import Floats, Ints
from distcar.graph import Points
from distcar.report.axes import Box

if TYPE_CHECKING:
    from geopandas import GeoSeries

OUTSIDE = -1
BORDER = -2
# Pixels of the image for each pixel of the figure: about 200 dpi in print.
DETAIL = 2
# Borders would hide areas that are only a few pixels wide.
MOST_AREAS_WITH_BORDERS = 600
# Small areas crowd into cities. A window of this share of the map's side is enlarged, if it holds enough of them.
ZOOM_SIDE = 1 / 12
ZOOM_FEWEST_AREAS = 200
ZOOM_LEAST_SHARE = 0.06
INSET_PIXELS = 340
# If a few distant areas, such as overseas islands, shrink the rest this many times, the rest get the main panel.
WORST_SHRINKING = 1.8
FEWEST_FOR_A_MAINLAND = 100


@dataclass(frozen=True)
class Basemap:
    """`rows` and `inset` hold a row number, OUTSIDE or BORDER.

    The inset enlarges a part of the main panel or, if it `is_overview`, shows all of which the main panel is a part.
    `window` is where the part lies in the whole, in figure pixels.
    """

    rows: Ints
    inset: Ints | None = None
    window: Box | None = None
    is_overview: bool = False


@dataclass(frozen=True)
class _View:
    """A rectangle of the map, and the figure pixels in a unit of it."""

    low: Floats
    high: Floats
    scale: float

    @classmethod
    def of(cls, xy: Floats, room: tuple[int, int], margin: float = 0.025) -> "_View":
        border = margin * (np.ptp(xy, axis=0).max() or 1.0)
        low, high = xy.min(axis=0) - border, xy.max(axis=0) + border
        return cls(low, high, float((room / (high - low)).min()))

    def pixels(self, xy: Floats) -> Floats:
        return (xy - [self.low[0], self.high[1]]) * [self.scale, -self.scale]

    def window(self, part: "_View") -> Box:
        (left, bottom), (right, top) = self.pixels(np.array([part.low, part.high]))
        return Box(left, top, right, bottom)


@dataclass(frozen=True)
class _Rings:
    """Outlines, largest first, so that painting them in order leaves holes and enclaves right."""

    xy: Floats
    starts: Ints
    ends: Ints
    rows: Ints


def draw_basemap(points: Points, geometry: "GeoSeries | None") -> Basemap:
    centres = points.planar()
    rings = _rings(geometry, points) if geometry is not None else None
    dotted = np.arange(len(centres)) if rings is None else np.setdiff1d(np.arange(len(centres)), rings.rows)
    reach = _reach(centres, dotted)
    everything = centres if rings is None else np.vstack([centres, rings.xy])
    room, inset = (640, 560) if len(centres) > MOST_AREAS_WITH_BORDERS else (400, 380), (INSET_PIXELS, INSET_PIXELS)
    paint = partial(_paint, centres[dotted], dotted, reach, rings, len(centres))

    whole, mainland = _View.of(everything, room), _View.of(_mainland(centres, everything), room)
    if mainland.scale > WORST_SHRINKING * whole.scale:
        overview = _View.of(everything, inset)
        return Basemap(paint(mainland), paint(overview), overview.window(mainland), is_overview=True)
    side = (whole.high - whole.low).max() * ZOOM_SIDE
    if (corner := _crowded_corner(centres, side)) is None:
        return Basemap(paint(whole))
    zoom = _View.of(np.array([corner, corner + side]), inset, margin=0)
    return Basemap(paint(whole), paint(zoom), whole.window(zoom))


def _mainland(centres: Floats, everything: Floats) -> Floats:
    """Corners of a box round nearly all the areas, grown until it meets an empty margin."""
    box = np.quantile(centres, [0.02, 0.98], axis=0)
    gap = 0.06 * np.ptp(box, axis=0).max()
    while gap > 0 and len(centres) >= FEWEST_FOR_A_MAINLAND:
        near = everything[((everything >= box[0] - gap) & (everything <= box[1] + gap)).all(axis=1)]
        grown = np.vstack([near, box])
        before, box = box, np.array([grown.min(axis=0), grown.max(axis=0)])
        if (box == before).all():
            return box
    return everything


def _rings(geometry: "GeoSeries", points: Points) -> _Rings | None:
    import shapely

    parts, owners = shapely.get_parts(geometry.to_numpy(), return_index=True)
    rings, polygons = shapely.get_rings(parts, return_index=True)
    if not len(rings):
        return None
    is_hole = np.r_[False, polygons[1:] == polygons[:-1]]
    ends = np.cumsum(shapely.get_num_coordinates(rings))
    # An enclave is as large as the hole that it fills, and must be painted after it.
    order = np.argsort(-shapely.area(shapely.polygons(rings)) * np.where(is_hole, 1.0001, 1), kind="stable")
    xy = Points(shapely.get_coordinates(rings), points.on_sphere).planar(about=points)
    return _Rings(xy, np.r_[0, ends[:-1]][order], ends[order], np.where(is_hole, OUTSIDE, owners[polygons])[order])


def _reach(centres: Floats, dotted: Ints) -> Floats:
    """Radius of the dot that stands for an area with no boundary: dots fill the map, and seldom hide each other."""
    from scipy.spatial import KDTree

    if not len(dotted):
        return np.empty(0)
    distances, _ = KDTree(centres).query(centres[dotted], k=[min(4, len(centres))])
    return 0.55 * distances[:, 0]


def _crowded_corner(centres: Floats, side: float) -> Floats | None:
    """The lower left corner of the square that holds most areas, if that is worth a closer look."""
    cells = ((centres - centres.min(axis=0)) // (side / 4)).astype(int)
    counts = np.zeros(cells.max(axis=0) + 4)
    np.add.at(counts, tuple(cells.T), 1)
    held = np.lib.stride_tricks.sliding_window_view(counts, (4, 4)).sum(axis=(2, 3))
    if held.max() < max(ZOOM_FEWEST_AREAS, ZOOM_LEAST_SHARE * len(centres)):
        return None
    return centres.min(axis=0) + np.array(np.unravel_index(held.argmax(), held.shape)) * side / 4


def _paint(dots: Floats, dotted: Ints, reach: Floats, rings: _Rings | None, areas: int, view: _View) -> Ints:
    view = replace(view, scale=view.scale * DETAIL)
    size = np.maximum(np.round((view.high - view.low) * view.scale), 1).astype(int)
    image = Image.new("I", tuple(size.tolist()), OUTSIDE)
    pen = ImageDraw.Draw(image)
    if rings is not None:
        # Far outside the window, where clipping bends no edge that shows, and within reach of Pillow's integers.
        flat = np.clip(np.round(view.pixels(rings.xy)), -1e6, 1e6)
        outline = BORDER if areas <= MOST_AREAS_WITH_BORDERS else None
        for start, end, row in zip(rings.starts.tolist(), rings.ends.tolist(), rings.rows.tolist(), strict=True):
            pen.polygon(flat[start:end].ravel().tolist(), fill=row, outline=outline)
    radii = np.clip(reach * view.scale, np.clip(110 / np.sqrt(areas), 1.2, 7), np.clip(500 / np.sqrt(areas), 6, 13))
    boxes = np.hstack([view.pixels(dots) - radii[:, None], view.pixels(dots) + radii[:, None]])
    shown = np.flatnonzero((boxes[:, 2:] >= 0).all(axis=1) & (boxes[:, :2] <= size).all(axis=1))
    shown = shown[np.argsort(-radii[shown], kind="stable")]
    for box, row in zip(boxes[shown].tolist(), dotted[shown].tolist(), strict=True):
        pen.ellipse(box, fill=row)
    return np.asarray(image)
