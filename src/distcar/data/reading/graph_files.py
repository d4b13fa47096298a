"""Adjacency files: GAL, INLA graphs and edge lists."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from distcar.arrays import Ints
from distcar.data.names import fold
from distcar.data.reading.columns import tidy_label
from distcar.data.reading.files import InputFile
from distcar.data.reading.ids import Ids, loose_key
from distcar.data.reading.text import decode, delimited_rows
from distcar.errors import InputError, some_of

Kind = Literal["gal", "inla", "edges"]

MOST_TITLE_ROWS = 10

_HEADINGS = ("from|source|origin|focal|id|area|i", "to|target|destination|neighbou?r|j", "weights?|w")
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_COUNT = re.compile(r"[0-9]{1,9}")


@dataclass(frozen=True)
class Links:
    """One-way links between positions in `ids`. `id_column` is the table's column that a GAL header names."""

    source: str
    kind: Kind
    ids: Ids
    first: Ints
    second: Ints
    id_column: str | None = None


def read_links(file: InputFile, table_ids: Collection[str], notes: list[str]) -> Links:
    """`table_ids` only help to tell an edge list's headings from its first link."""
    if file.format != "text":
        raise InputError(f"{file.name} is not a GAL file, an INLA graph or an edge list. Boundaries go in --geometry.")
    text = decode(file, None, notes)
    if file.limits is not None:
        file.check_size(cells=text.count("\n") + text.count("\r") + text.count(" ") + text.count("\t"))
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if not lines:
        raise InputError(f"{file.name} is empty.")
    header = lines[0].split()
    if len(header) == 1 and _COUNT.fullmatch(header[0]):
        return _read_lists(file.name, int(header[0]), [_tokens(line) for line in lines[1:]], None)
    if len(header) >= 4 and header[0] == "0" and _COUNT.fullmatch(header[1]):
        rows = [_tokens(line) for line in lines[1:]]
        # GeoDa's GWT files have the same header over an edge list.
        if rows and all(len(row) == 3 for row in rows):
            return _read_edges(file.name, rows, header[-1], notes)
        return _read_lists(file.name, int(header[1]), rows, header[-1])
    cells, _ = delimited_rows(
        file, "\n".join(lines), None if re.search(r"[,;\t|]", lines[len(lines) // 2]) else " ", []
    )
    rows = [[tidy_label(cell.strip()) for cell in row] for row in cells if any(row)]
    return _read_edges(file.name, _without_headings(rows, table_ids), None, notes)


def _tokens(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    return [tidy_label(bare or quoted.replace('""', '"')) for quoted, bare in _TOKEN.findall(line)]


def _read_lists(source: str, count: int, lines: list[list[str]], id_column: str | None) -> Links:
    """Both formats give an area, its number of neighbours, and the neighbours; GAL breaks the line between them."""
    kind: Kind = "gal"
    neighbours: dict[str, list[str]] = {}
    remaining = iter(lines)
    for line in remaining:
        if len(line) < 2 or not _COUNT.fullmatch(line[1]):
            after = f"after area {next(reversed(neighbours))}" if neighbours else "at the start"
            raise InputError(
                f"{source} should have an id and its number of neighbours {after}, but has '{' '.join(line)[:60]}'."
            )
        area, expected, listed = line[0], int(line[1]), line[2:]
        if listed:
            kind = "inla"
        elif expected:
            listed = next(remaining, [])
        if len(listed) != expected:
            raise InputError(f"{source} says that area {area} has {expected} neighbours, but lists {len(listed)}.")
        if area in neighbours:
            raise InputError(f"{source} lists the area {area} twice. Keep one entry for each area.")
        neighbours[area] = listed
    if len(neighbours) != count:
        raise InputError(f"{source} says that it has {count:,} areas, but lists {len(neighbours):,}. Is it cut short?")
    position = {area: place for place, area in enumerate(neighbours)}
    named = [name for listed in neighbours.values() for name in listed]
    if unknown := set(named) - position.keys():
        raise InputError(f"{source} names neighbours that have no entry of their own ({some_of(sorted(unknown))}).")
    first = np.repeat(np.arange(count), [len(listed) for listed in neighbours.values()])
    return Links(source, kind, np.array(list(neighbours), dtype=object), first, _places(named, position), id_column)


def _without_headings(rows: list[list[str]], table_ids: Collection[str]) -> list[list[str]]:
    """The links, with their columns in the order area, neighbour, weight."""
    for number, row in enumerate(rows[:MOST_TITLE_ROWS]):
        places = [[place for place, cell in enumerate(row) if re.fullmatch(name, fold(cell))] for name in _HEADINGS]
        if places[0] and places[1]:
            return [[cells[at[0]] for at in places if at and at[0] < len(cells)] for cells in rows[number + 1 :]]
    if len(rows) > 1 and len(rows[0]) > 2 and not rows[0][0]:
        # Row names, as R and pandas write them.
        return [row[1:] for row in rows[1:]]
    known = {loose_key(name) for name in {*table_ids, *(cell for row in rows[1:] for cell in row[:2])}}
    is_link = not rows or any(loose_key(cell) in known or cell.isdecimal() for cell in rows[0][:2] if cell)
    return rows if is_link else rows[1:]


def _read_edges(source: str, rows: list[list[str]], id_column: str | None, notes: list[str]) -> Links:
    position: dict[str, int] = {}
    first, second, weights = [], [], set()
    for row in rows:
        area, neighbour, weight = [*row, "", ""][:3]
        try:
            strength = float(weight.replace(",", ".") or 1)
        except ValueError:
            strength = np.nan
        if not area or any(row[3:]) or not strength >= 0:
            raise InputError(
                f"{source} is not a GAL file or an INLA graph, and as an edge list its line '{' '.join(row)[:60]}' "
                "should be two ids and, at most, a weight."
            )
        for name in filter(None, (area, neighbour)):
            position.setdefault(name, len(position))
        if neighbour and strength > 0:
            first.append(area)
            second.append(neighbour)
            weights.add(strength)
    if not first:
        raise InputError(f"{source} has no links. It should be a GAL file, an INLA graph, or two ids on each line.")
    if len(weights) > 1:
        notes.append(f"The weights in {source} were not used: every link counts the same.")
    ids = np.array(list(position), dtype=object)
    return Links(source, "edges", ids, _places(first, position), _places(second, position), id_column)


def _places(names: Iterable[str], position: dict[str, int]) -> Ints:
    return np.array([position[name] for name in names], dtype=np.intp)
