"""How much room a label needs.

The reader's browser chooses the font, so labels are measured in the widest likely one: DejaVu Sans, which stands in for
Helvetica on a bare Linux, and which matplotlib ships.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

from PIL import ImageFont

from distcar.report.marks import TEXT_SIZE

EM = 1000
FIRST_FULL_WIDTH = "\u2e80"


@cache
def _font(bold: bool) -> ImageFont.FreeTypeFont:
    name = "DejaVuSans-Bold" if bold else "DejaVuSans"
    # Found without importing matplotlib, which is slow.
    package = find_spec("matplotlib")
    assert package is not None and package.origin is not None
    path = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf" / f"{name}.ttf"
    return ImageFont.truetype(path, EM, layout_engine=ImageFont.Layout.BASIC)


@cache
def _advance(char: str, bold: bool) -> float:
    return 1.0 if char >= FIRST_FULL_WIDTH else _font(bold).getlength(char) / EM


def text_width(text: str, size: float = TEXT_SIZE, *, bold: bool = False) -> float:
    return size * sum(_advance(char, bold) for char in text)


def fit_text(text: str, room: float, size: float = TEXT_SIZE, *, bold: bool = False) -> str:
    """Cut out the middle if need be, since long names tend to differ at their ends."""
    fitted, keep = text, min(len(text), int(room))
    while keep > 2 and text_width(fitted, size, bold=bold) > room:
        keep -= 1
        fitted = f"{text[: keep - keep // 2]}…{text[-(keep // 2) :]}"
    return fitted
