"""A figure redrawn with matplotlib, for the formats that journals ask for."""

import io

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from PIL import Image

from distcar.report.marks import Area, Dots, Line, Mark, Raster, Text

PIXELS_PER_INCH = 96
POINTS_PER_PIXEL = 72 / PIXELS_PER_INCH
# Brings matplotlib's own font, which is wide, to about the size of Helvetica in the page.
FONT_SCALE = 0.9


def to_matplotlib(marks: list[Mark], width: float, height: float) -> matplotlib.figure.Figure:
    sheet = matplotlib.figure.Figure(figsize=(width / PIXELS_PER_INCH, height / PIXELS_PER_INCH))
    axes = sheet.add_axes((0, 0, 1, 1))
    for layer, mark in enumerate(marks):
        _draw(axes, mark, layer)
    axes.set(xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    return sheet


def _draw(axes: Axes, mark: Mark, layer: int) -> None:
    match mark:
        case Line():
            style = (0, [dash / mark.width for dash in mark.dashes]) if mark.dashes else "solid"
            axes.plot(*mark.xy.T, color=mark.colour, lw=mark.width * POINTS_PER_PIXEL, ls=style, zorder=layer)
        case Area():
            axes.fill(*mark.xy.T, color=mark.colour, alpha=mark.opacity, lw=0, zorder=layer)
        case Dots():
            size = 2 * mark.radius * POINTS_PER_PIXEL
            axes.plot(*mark.xy.T, "o", color=mark.colour, alpha=mark.opacity, ms=size, mew=0, zorder=layer)
        case Text():
            axes.text(
                mark.x,
                mark.y,
                mark.text,
                parse_math=False,
                usetex=False,
                ha={"start": "left", "middle": "center", "end": "right"}[mark.anchor],
                va="center",
                rotation=90 * mark.upright,
                rotation_mode="anchor",
                size=mark.size * POINTS_PER_PIXEL * FONT_SCALE,
                color=mark.colour,
                weight="bold" if mark.bold else "normal",
                zorder=layer,
            )
        case Raster():
            pixels = np.asarray(Image.open(io.BytesIO(mark.png)).convert("RGB"))
            extent = (mark.x, mark.x + mark.width, mark.y + mark.height, mark.y)
            axes.imshow(pixels, extent=extent, aspect="auto", zorder=layer)
