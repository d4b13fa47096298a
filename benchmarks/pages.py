"""Results as Markdown tables, printed and put into a page of the manual."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]], *, text: int = 1) -> str:
    """The first `text` columns are aligned left, and the rest right."""
    rule = ["---"] * text + ["---:"] * (len(headings) - text)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (headings, rule, *rows))


def publish(tables: Sequence[str], page: Path | None, *, first: int = 0) -> None:
    """Print the tables, and put them in place of the page's own, from the one at index `first`."""
    print(*tables, sep="\n")
    if page is None:
        return
    parts = re.split(r"(?m)((?:^\|.*\n)+)", page.read_text(encoding="utf-8"))
    places = range(1, len(parts), 2)[first:][: len(tables)]
    for place, table in zip(places, tables, strict=True):
        parts[place] = table
    page.write_text("".join(parts), encoding="utf-8")
