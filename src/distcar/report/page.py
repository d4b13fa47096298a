"""Sections of text, tables and figures as one HTML page. All text is escaped here, and nowhere else."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import TypeAlias

import pandas as pd

from distcar.report.figure import Figure, escape, to_svg
from distcar.report.numbers import cell, number

MOST_ROWS = 300
# The page has no scripts and fetches nothing; this makes the browser hold it to that.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]
    style: str = "plain"


@dataclass(frozen=True)
class Table:
    """`source` names the file that holds all of it."""

    rows: pd.DataFrame
    caption: str = ""
    source: str = ""


@dataclass(frozen=True)
class Exhibit:
    """A figure in the page, which is also saved as figures/NAME.svg."""

    name: str
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Section:
    """At the top it has an entry in the page's menu. A `folded` one is shown on a click."""

    title: str
    blocks: Sequence["Block"]
    folded: bool = False


Block: TypeAlias = str | Bullets | Table | Exhibit | Section


def exhibits(blocks: Sequence[Block]) -> Iterator[Exhibit]:
    for block in blocks:
        if isinstance(block, Exhibit):
            yield block
        elif isinstance(block, Section):
            yield from exhibits(block.blocks)


def render_page(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    sections = [section for section in sections if section.blocks]
    style = resources.files("distcar.report").joinpath("page.css").read_text(encoding="utf-8")
    menu = "".join(f'<a href="#part-{n}">{escape(section.title)}</a>' for n, section in enumerate(sections, 1))
    body = "\n".join(
        f'<section id="part-{n}"><h2>{escape(section.title)}</h2>\n{_blocks(section.blocks)}</section>'
        for n, section in enumerate(sections, 1)
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">\n'
        f"<title>{escape(title)}</title><style>\n{style}</style></head>\n"
        f"<body><header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p><nav>{menu}</nav></header>\n"
        f"<main>{body}</main></body></html>\n"
    )


def _blocks(blocks: Sequence[Block]) -> str:
    return "\n".join(map(_block, blocks))


def _block(block: Block) -> str:
    match block:
        case str():
            return f"<p>{escape(block)}</p>"
        case Bullets():
            return f'<ul class="{block.style}">{"".join(f"<li>{escape(item)}</li>" for item in block.items)}</ul>'
        case Table():
            return _table(block)
        case Exhibit():
            return (
                f'<figure style="width:{block.figure.width:.0f}px">{to_svg(block.figure, inline=True)}<figcaption>'
                f"{escape(block.caption)} <code>figures/{escape(block.name)}.svg</code></figcaption></figure>"
            )
        case Section():
            if not block.blocks:
                return ""
            if block.folded:
                return f"<details><summary>{escape(block.title)}</summary>{_blocks(block.blocks)}</details>"
            return f"<h3>{escape(block.title)}</h3>{_blocks(block.blocks)}"


def _table(table: Table) -> str:
    rows = table.rows.head(MOST_ROWS)
    kinds = [' class="number"' if dtype.kind in "iuf" else "" for dtype in rows.dtypes]
    head = "".join(f"<th{kind}>{escape(str(name))}</th>" for name, kind in zip(rows.columns, kinds, strict=True))
    columns = [_column(column) for _, column in rows.items()]
    body = "".join(
        f"<tr>{''.join(_cell(text, kind) for text, kind in zip(row, kinds, strict=True))}</tr>"
        for row in zip(*columns, strict=True)
    )
    cut = f" The first {MOST_ROWS} of {len(table.rows):,} rows." if len(table.rows) > MOST_ROWS else ""
    source = f" <code>{escape(table.source)}</code>" if table.source else ""
    return (
        f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
        f'<p class="caption">{escape(table.caption)}{cut}{source}</p>'
    )


def _cell(text: str, kind: str) -> str:
    """A short cell is kept on one line, or names like spar-forest would break at the hyphen."""
    kind = kind or ' class="word"' * (len(text) < 30)
    return f"<td{kind}>{escape(text)}</td>"


def _column(column: pd.Series) -> list[str]:
    """Measurements keep their trailing zeros, so that they line up; counts that were stored as floats lose them."""
    values = column.tolist()
    if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
        return [number(value, 4 if abs(value) >= 1 else 3) for value in values]
    return [cell(value) for value in values]
