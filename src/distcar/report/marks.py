"""What a figure is made of. Positions are in pixels from the top left corner."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from distcar.arrays import Floats

INK = "#1f2933"
MUTED = "#5f6b76"
RULE = "#e1e5e9"
PALE = "#b8c2cc"
# Okabe and Ito's colours, which stay apart under every common form of colour blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"

TEXT_SIZE = 12


@dataclass(frozen=True)
class Line:
    xy: Floats
    colour: str = INK
    width: float = 1.0
    dashes: tuple[float, ...] = ()


@dataclass(frozen=True)
class Area:
    xy: Floats
    colour: str
    opacity: float = 1.0


@dataclass(frozen=True)
class Dots:
    xy: Floats
    colour: str
    radius: float = 2.0
    opacity: float = 1.0


@dataclass(frozen=True)
class Text:
    """Never markup: it may be a column's name. `y` is the middle of the line of text."""

    x: float
    y: float
    text: str
    anchor: Literal["start", "middle", "end"] = "start"
    size: float = TEXT_SIZE
    colour: str = INK
    bold: bool = False
    upright: bool = False


@dataclass(frozen=True)
class Raster:
    x: float
    y: float
    width: float
    height: float
    png: bytes


Mark: TypeAlias = Line | Area | Dots | Text | Raster
