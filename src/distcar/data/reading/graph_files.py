"""Adjacency files: GAL, GWT, INLA graphs, WinBUGS lists, matrices, edge lists and the Census Bureau's."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import dropwhile
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from distcar.arrays import Floats, Ints
from distcar.data.names import fold
from distcar.data.reading.columns import tidy_label
from distcar.data.reading.files import InputFile
from distcar.data.reading.ids import Ids, loose_key, match_ids, row_numbers
from distcar.data.reading.text import decode, delimited_rows
from distcar.errors import InputError, some_of

Kind = Literal["gal", "inla", "edges", "rows"]

MOST_TITLE_ROWS = 10

_HEADINGS = ("from|source|origin|focal|id|area|i", "to|target|destination|neighbou?r|j", "weights?|w")
_KINDS = "a GAL or GWT file, an INLA graph, a WinBUGS list, a matrix or an edge list"
# What spdep and GeoDa put in a header that names no column.
_NO_COLUMN = ("unknown", "NA", "ogc_fid")
_BUGS_LIST = r"(?<![\w.]){}\s*(?:=|<-)\s*c\(([^()]*)\)"
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_COUNT = re.compile(r"[0-9]{1,9}")


@dataclass(frozen=True)
class Links:
    """One-way links between positions in `ids`. `id_column` is the table's column that a GAL header names.

    A graph of the kinds `inla` and `rows` has no ids of its own, and numbers its areas.
    """

    source: str
    kind: Kind
    ids: Ids
    first: Ints
    second: Ints
    id_column: str | None = None

    def adjacency(self) -> sparse.csr_array:
        """1 for each link, both ways."""
        ends = np.concatenate([self.first, self.second]), np.concatenate([self.second, self.first])
        other = ends[0] != ends[1]
        links = sparse.csr_array((other.astype(float), ends), shape=(len(self.ids), len(self.ids)))
        return (links > 0).astype(float)


def read_links(file: InputFile, table_ids: Collection[str], notes: list[str]) -> Links:
    """`table_ids` only help to tell an edge list's headings from its first link."""
    if file.format != "text":
        raise InputError(f"{file.name} is not {_KINDS}, which are text. Boundaries go in --geometry.")
    text = decode(file, None, notes)
    if file.limits is not None:
        file.check_size(
            cells=text.count("\n") + text.count("\r") + text.count(" ") + text.count("\t") + text.count(",")
        )
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if not lines:
        raise InputError(f"{file.name} is empty.")
    if re.search(_BUGS_LIST.format("adj"), text):
        return _read_bugs(file.name, text)
    header = lines[0].split()
    names_column = len(header) >= 4 and header[0] == "0" and not all(map(_is_number, header[2:]))
    if (len(header) == 1 or names_column) and _COUNT.fullmatch(count := header[names_column]):
        column = header[-1] if names_column and header[-1] not in _NO_COLUMN else None
        return _read_counted(file, int(count), [_tokens(line) for line in lines[1:]], column, notes)
    cells, _ = delimited_rows(
        file, "\n".join(lines), None if re.search(r"[,;\t|]", lines[len(lines) // 2]) else " ", []
    )
    rows = [[tidy_label(cell.strip()) for cell in row] for row in cells if any(row)]
    matrix = _read_matrix(file.name, rows, len(table_ids), notes)
    return matrix or _read_edges(file.name, _census_pairs(rows) or _without_headings(rows, table_ids), None, notes)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?", text))


def _read_counted(file: InputFile, count: int, rows: list[list[str]], column: str | None, notes: list[str]) -> Links:
    """GAL, INLA and GWT files have the same header. GWT has two ids and their distance on every line."""
    if not rows or any(len(row) != 3 for row in rows):
        return _read_lists(file.name, count, rows, column)
    if len(rows) == count and all(row[1] == "1" for row in rows) and column is None:
        return _read_lists(file.name, count, rows, column)
    if odd := next((row for row in rows if not _is_number(row[2])), None):
        raise InputError(f"As a GWT file, {file.name} should have two ids and a distance in '{' '.join(odd)[:60]}'.")
    # Two areas at one point are neighbours at a distance of 0.
    links = _read_edges(file.name, [row[:2] for row in rows], column, notes)
    if len({row[2] for row in rows}) > 1:
        notes.append(f"The distances or weights in {file.name} were not used: every link counts the same.")
    return links


def _read_bugs(source: str, text: str) -> Links:
    """`num` has each area's number of neighbours, and `adj` has them all, one area after another."""
    lists = []
    for name in ("num", "adj"):
        found = re.search(_BUGS_LIST.format(name), re.sub(r"#.*", "", text))
        cells = [cell.removesuffix("L") for cell in re.findall(r"[^\s,]+", found[1])] if found else []
        try:
            lists.append(np.array(cells or ["none"], dtype=float))
        except ValueError:
            raise InputError(f"As a WinBUGS list, {source} should have {name} = c(...), of numbers alone.") from None
    counts, neighbours = lists
    if not (np.isin(counts, range(len(counts) + 1)).all() and counts.sum() == len(neighbours)):
        raise InputError(f"In {source}, num adds up to {counts.sum():,.0f}, but adj has {len(neighbours):,} numbers.")
    if not np.isin(neighbours, range(1, len(counts) + 1)).all():
        raise InputError(f"In {source}, adj should hold the numbers of the areas, from 1 to {len(counts):,}.")
    first = np.repeat(np.arange(len(counts)), counts.astype(int))
    return Links(source, "rows", row_numbers(len(counts)), first, neighbours.astype(np.intp) - 1)


def _read_matrix(source: str, rows: list[list[str]], areas: int, notes: list[str]) -> Links | None:
    """A square of weights, with or without ids along its top and its side. `areas` is 0 if not known."""
    rows = list(dropwhile(lambda row: not any(row[1:]) and not _is_number(row[0]), rows))
    if not any(row[-1] for row in rows) and len(rows) > 4 and len(rows[0]) > len(rows):
        rows = [row[:-1] for row in rows]
    width = len(rows[-1]) if rows else 0
    if any(len(row) != width for row in rows[1:]) or max(width, len(rows)) < 3 or (width < 5 and areas > 4):
        return None
    # Weights repeat along a row or down a column, and ids do not.
    top, side = (int(len(set(cells)) == len(cells)) for cells in (rows[0], [row[0] for row in rows[1:]]))
    side = side if width > 3 else int(len(rows) - top < width)
    if len(rows) - top == width - side and 0 <= width - len(rows[0]) <= top * side:
        values = {cell: _weight(cell) for cell in {cell for row in rows[top:] for cell in row[side:]}}
        weights = np.array([[values[cell] for cell in row[side:]] for row in rows[top:]])
        # A few lines of an edge list can be square too.
        if (weights >= 0).all() and (width > 4 or (weights.max() <= 1 and not weights.diagonal().any())):
            down, across = [row[0] for row in rows[top:]] if side else None, rows[0][-len(weights) :] if top else None
            return _matrix_links(source, weights, down, across, notes)
    if width > 4 and all(_is_number(cell) for cell in rows[-1][1:]) and rows[-1].count("0") > width / 2:
        raise InputError(
            f"{source} looks like a matrix of {len(rows):,} rows and {width:,} columns. It should be square, with "
            "numbers of 0 or more."
        )
    return None


def _weight(cell: str) -> float:
    return (
        float(cell.replace(",", ".")) if _is_number(cell) else {"": 0, "false": 0, "true": 1}.get(cell.lower(), np.nan)
    )


def _matrix_links(
    source: str, weights: Floats, down: list[str] | None, across: list[str] | None, notes: list[str]
) -> Links:
    count = len(weights)
    first, second = np.nonzero(weights)
    if count > 5 and len(first) >= 0.9 * count * (count - 1):
        raise InputError(
            f"{source} links nearly every area to every other, as a matrix of distances would. Give a matrix with 0 "
            "for areas that are not neighbours, or give --coords."
        )
    if len(np.unique(weights[first, second])) > 1:
        notes.append(f"The weights in {source} were not used: every link counts the same.")

    def has_ids(names: list[str] | None) -> bool:
        """R and pandas label a bare matrix 1, 2, or V1, V2, or 0, 1."""
        numbers = [re.sub(r"^[VX]", "", name) for name in names or []]
        return bool(names) and numbers not in ([*map(str, range(count))], [*map(str, range(1, count + 1))])

    if not has_ids(down) and not has_ids(across):
        start = 0 if (down or across or [""])[0] == "0" else 1
        return Links(source, "rows", np.arange(start, start + count).astype(str).astype(object), first, second)
    # R puts an X before a column's name that starts with a digit.
    across = [re.sub(r"^X(?=\d+$)", "", name) for name in across or []]
    ids = down if down and has_ids(down) else across
    if len(set(ids)) < count:
        raise InputError(f"The matrix in {source} names an area twice. Keep one row and column for each.")
    if has_ids(across) and ((order := match_ids(across, ids).positions) >= 0).all():
        second = order[second].astype(np.intp)
    return Links(source, "gal", np.array(ids, dtype=object), first, second)


def _census_pairs(rows: list[list[str]]) -> list[list[str]] | None:
    """The Census Bureau gives each county's name and code, and its neighbour's. Until 2010 a county stood once."""
    body = rows[1:] if rows and len(rows[0]) >= 4 and not rows[0][1].isdecimal() else rows
    if not body or not all(len(row) >= 4 and re.fullmatch(r"\d*,\d*", f"{row[1]},{row[3]}") for row in body):
        return None
    if _is_number(body[0][0]) or _is_number(body[0][2]) or not (body[0][1] and body[0][2] and body[0][3]):
        return None
    # Each county is listed among its own neighbours.
    areas = pd.Series([row[1] or None for row in body]).ffill()
    return [[area, "" if row[3] == area else row[3]] for area, row in zip(areas, body, strict=True)]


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
                f"{source} is not in a known format of graph, and as an edge list its line '{' '.join(row)[:60]}' "
                "should be two ids and, at most, a weight."
            )
        for name in filter(None, (area, neighbour)):
            position.setdefault(name, len(position))
        if neighbour and strength > 0:
            first.append(area)
            second.append(neighbour)
            weights.add(strength)
    if not first:
        raise InputError(f"{source} has no links. It should be {_KINDS}.")
    if len(weights) > 1:
        notes.append(f"The weights in {source} were not used: every link counts the same.")
    ids = np.array(list(position), dtype=object)
    return Links(source, "edges", ids, _places(first, position), _places(second, position), id_column)


def _places(names: Iterable[str], position: dict[str, int]) -> Ints:
    return np.array([position[name] for name in names], dtype=np.intp)
