"""A figure, and its SVG.

Charts are written as SVG directly because every job has a report: importing matplotlib and laying out ten figures
takes longer than fitting a small job. matplotlib is used only when another format is asked for.
"""

import base64
import html
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distcar.arrays import Floats
from distcar.report.marks import Area, Dots, Line, Mark, Raster, Text

# XML cannot hold these at all, even escaped.
_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NAMESPACES = ' xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"'


def escape(text: str) -> str:
    """Text for an element or an attribute, in HTML or SVG."""
    return html.escape(_UNWRITABLE.sub("\ufffd", text))


@dataclass(frozen=True, eq=False)
class Figure:
    """A chart or a map. A notebook shows it; `save` writes it."""

    title: str
    width: float = field(repr=False)
    height: float = field(repr=False)
    marks: list[Mark] = field(repr=False)

    def save(self, path: str | os.PathLike[str], *, dpi: int = 300) -> None:
        """The ending chooses the format: .svg, or any that matplotlib writes, such as .png, .pdf and .tiff."""
        if Path(path).suffix.lower() == ".svg":
            Path(path).write_text(to_svg(self), encoding="utf-8")
        else:
            from distcar.report.printing import to_matplotlib

            to_matplotlib(self.marks, self.width, self.height).savefig(Path(path), dpi=dpi)

    def _repr_svg_(self) -> str:
        return to_svg(self)


def to_svg(figure: Figure, *, inline: bool = False) -> str:
    """Inside an HTML page (`inline`) namespaces are implied."""
    width, height = f"{figure.width:.0f}", f"{figure.height:.0f}"
    return (
        f'<svg{"" if inline else _NAMESPACES} viewBox="0 0 {width} {height}" width="{width}" height="{height}" '
        f'role="img" aria-label="{escape(figure.title)}" font-family="Helvetica, Arial, sans-serif">'
        f'<rect width="{width}" height="{height}" fill="#fff"/>{"".join(map(_element, figure.marks))}</svg>'
    )


def _element(mark: Mark) -> str:
    match mark:
        case Line():
            dashes = " ".join(map(str, mark.dashes)) or None
            look = {"fill": "none", "stroke": mark.colour, "stroke-width": mark.width, "stroke-dasharray": dashes}
            return f'<polyline points="{_points(mark.xy)}"{_attributes(look)}/>'
        case Area():
            return f'<polygon points="{_points(mark.xy)}" fill="{mark.colour}" fill-opacity="{mark.opacity}"/>'
        case Dots():
            circles = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{mark.radius}"/>' for x, y in mark.xy.tolist())
            return f'<g fill="{mark.colour}" fill-opacity="{mark.opacity}">{circles}</g>'
        case Text():
            look = {
                "font-size": mark.size,
                "fill": mark.colour,
                "text-anchor": mark.anchor,
                "font-weight": "bold" if mark.bold else None,
                "transform": f"rotate(-90 {mark.x:.1f} {mark.y:.1f})" if mark.upright else None,
            }
            baseline = mark.y + 0.35 * mark.size
            return f'<text x="{mark.x:.1f}" y="{baseline:.1f}"{_attributes(look)}>{escape(mark.text)}</text>'
        case Raster():
            return (
                f'<image x="{mark.x:.1f}" y="{mark.y:.1f}" width="{mark.width:.1f}" height="{mark.height:.1f}" '
                f'xlink:href="data:image/png;base64,{base64.b64encode(mark.png).decode()}"/>'
            )


def _points(xy: Floats) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in xy.tolist())


def _attributes(values: dict[str, Any]) -> str:
    return "".join(f' {name}="{value}"' for name, value in values.items() if value is not None)
