"""Finding the table among rows of text: past its titles, without its blank rows, totals and footnotes."""

import re
from collections.abc import Collection, Iterator
from itertools import chain, islice, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcar.arrays import Bools, Ints
from distcar.data.names import counted
from distcar.data.reading.files import InputFile
from distcar.data.reading.headings import (
    divides,
    find_header,
    is_second_heading,
    tidy_heading,
    under_groups,
    with_estimates,
    with_groups,
)
from distcar.data.reading.marks import TOTAL
from distcar.errors import InputError, some_of
from distcar.notes import Caution

TOP_ROWS = 200
ROWS_AT_ONCE = 5_000
MOST_HEADING_ROWS = 3

_FOOTNOTE = re.compile(
    r"[#*†‡©]|[-_=]{3}|```|\[\w+\]|\(\d+ rows?|(notes?|sources?|footnotes?|copyright)\b", re.IGNORECASE
)


class Grid:
    """Ragged rows of trimmed cells, held by Arrow so that a national table is not millions of Python strings."""

    def __init__(self, rows: Iterator[list[str]], file: InputFile) -> None:
        lengths: list[int] = []
        pieces, cells = [pa.array([], pa.large_string())], 0
        while batch := list(islice(rows, ROWS_AT_ONCE)):
            lengths += map(len, batch)
            cells += sum(lengths[-len(batch) :])
            file.check_size(rows=len(lengths) - TOP_ROWS, columns=max(lengths[-len(batch) :]), cells=cells)
            pieces.append(pc.utf8_trim_whitespace(pa.array(list(chain.from_iterable(batch)), pa.large_string())))
        self.cells = pa.concat_arrays(pieces)
        self.lengths = np.array(lengths, dtype=np.int64)
        self.starts = np.cumsum(self.lengths) - self.lengths
        so_far = np.concatenate([[0], np.cumsum(pc.binary_length(self.cells).to_numpy() > 0)])
        self.filled = so_far[self.starts + self.lengths] - so_far[self.starts]

    def row(self, number: int) -> list[str]:
        """The cells up to the last that holds anything."""
        cells = self.cells.slice(self.starts[number], self.lengths[number]).to_pylist()
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def column(self, position: int, rows: Ints) -> pa.Array:
        return self.cells.take(pa.array(self.starts[rows] + position, mask=self.lengths[rows] <= position)).fill_null(
            ""
        )


def find_table(
    grid: Grid, file: InputFile, header_row: int | None, notes: list[str], wanted: Collection[str] = ()
) -> tuple[list[str], list[pa.Array]]:
    """The headings, some of which may be empty or repeated, and the cells under each.

    Where several rows could be the headings, the folded names that are `wanted` decide.
    """
    used = np.flatnonzero(grid.filled)
    if header_row is not None and header_row - 1 not in used:
        raise InputError(f"Row {header_row} of {file.name} is empty, so it cannot be the --header-row.")
    if len(used) < 2:
        raise InputError(f"{file.name} has no rows of data under its headings.")
    if header_row is None:
        header_row = 1 + find_header({int(row): grid.row(row) for row in used[:TOP_ROWS]}, wanted, file.name)
    header = header_row - 1
    headings, joined, units = _read_headings(grid, header, used[used > header], wanted)
    given = {"", *map(tidy_heading, grid.row(header))}
    if changed := [name for name in headings if name not in given]:
        notes.append(f"Named the columns of {file.name} by two headings where one is not enough, as '{changed[-1]}'.")
    used = np.setdiff1d(used, joined).astype(int)
    rows = used[used > header]
    skipped = {
        "above the headings": used[used < header],
        "of units or second headings": np.array(units, dtype=int),
        "of footnotes": _footnotes(grid, rows, len(headings)),
    }
    rows = np.setdiff1d(rows, np.concatenate(list(skipped.values())))
    skipped["repeating the headings"] = rows[_repeats(grid, rows, header)]
    skipped["of totals"] = _marked_totals(grid, rows)
    rows = np.setdiff1d(rows, np.concatenate(list(skipped.values())))
    for kind, numbers in skipped.items():
        if len(numbers):
            example = " ".join(filter(None, grid.row(numbers[0])))[:60]
            notes.append(
                f"Skipped {counted(len(numbers), 'row')} {kind} in {file.name} "
                f"(row {some_of(numbers + 1)}: '{example}')."
            )
    if len(rows) == 0:
        raise InputError(f"{file.name} has no rows of data under its headings (row {header + 1}).")
    if blank := int(np.sum(grid.filled[header : rows[-1]] == 0)):
        notes.append(f"Skipped {counted(blank, 'blank row')} in {file.name}.")
    headings = _fit_to_rows(grid, header, headings, rows, file.name, notes)
    file.check_size(rows=len(rows), columns=len(headings))
    return headings, [grid.column(position, rows) for position in range(len(headings))]


def _read_headings(
    grid: Grid, header: int, rows: Ints, wanted: Collection[str]
) -> tuple[list[str], list[int], list[int]]:
    """The names, the rows besides `header` that went into them, and the rows of units that follow."""

    def tidy(row: int) -> list[str]:
        return [tidy_heading(cell) for cell in grid.row(row)]

    headings, joined, units = tidy(header), [], []
    first = [grid.row(row) for row in rows[: 30 + MOST_HEADING_ROWS]]
    for place, cells in enumerate(first[:MOST_HEADING_ROWS]):
        below = first[place + 1 :]
        if len(below) < 2 or cells == headings or not is_second_heading(headings, cells, below):
            break
        if divides(headings, cells, below):
            headings = under_groups(headings, tidy(rows[place]), wanted)
            joined.append(int(rows[place]))
        else:
            units.append(int(rows[place]))
    above = [tidy(row) for row in range(header - 1, max(header - MOST_HEADING_ROWS, -1), -1)]
    names = with_groups(headings, above, wanted)
    joined += [header - 1] * (names != headings)
    names = with_estimates(names, headings)
    for upper in takewhile(lambda row: sum(map(bool, row)) > 1, above):
        # A heading merged over several rows is in the top one.
        for place, name in enumerate(upper[: len(names)]):
            if name and not names[place] and name not in names and not _are_row_names(grid.column(place, rows), (0, 1)):
                names[place] = name
    return names, joined, units


def _footnotes(grid: Grid, rows: Ints, width: int) -> Ints:
    """The thin rows at the end, from the first that reads as prose. An area with only its id is not one."""
    is_thin = (grid.filled[rows] <= max(1, width // 2)) | (grid.lengths[rows] < width)
    full = np.flatnonzero(~is_thin)
    if len(full) == 0:
        return rows[:0]
    most_words: dict[int, int] = {}
    for index in range(max(full[-1] + 1, len(rows) - TOP_ROWS), len(rows)):
        position, text = next((place, cell) for place, cell in enumerate(grid.row(rows[index])) if cell)
        if position not in most_words:
            most_words[position] = _most_words(grid.column(position, rows[full]))
        set_apart = rows[index] > rows[index - 1] + 1 and rows[full[-1]] - rows[full[0]] < 2 * len(full) - 2
        words = len(text.split())
        if _FOOTNOTE.match(text) or words > most_words[position] or (set_apart and words > 1):
            return rows[index:]
    return rows[:0]


def _most_words(cells: pa.Array) -> int:
    """The most that a cell of this column could well have. Codes are all alike, but names vary."""
    longest = pc.max(pc.count_substring(cells, " ")).as_py() + 1
    return longest if pc.all(pc.match_substring_regex(cells, r"\d|^$")).as_py() else longest + 3


def _repeats(grid: Grid, rows: Ints, header: int) -> Bools:
    same = np.ones(len(rows), dtype=bool)
    for position, heading in enumerate(grid.row(header)):
        if same.any():
            same[same] = pc.equal(grid.column(position, rows[same]), heading).to_numpy(zero_copy_only=False)
    return same


def _marked_totals(grid: Grid, rows: Ints) -> Ints:
    """A first or last row named Total, and those that say so in a first column of notes, as CDC WONDER's do."""
    ends = [row for row in {*rows[:1], *rows[-1:]} if _is_total(grid, row, rows)]
    remarks = grid.column(0, rows)
    said = pc.not_equal(remarks, "").to_numpy(zero_copy_only=False)
    kinds = pc.unique(remarks.filter(said)) if not said.all() else []
    is_column_of_notes = 0 < len(kinds) < 4 and all(TOTAL.fullmatch(kind.as_py()) for kind in kinds)
    return np.union1d(ends, rows[said] if is_column_of_notes else []).astype(int)


def _is_total(grid: Grid, row: int, rows: Ints) -> bool:
    """Where other rows say "Total" too, it is a category, such as both sexes."""
    position, text = next((place, cell) for place, cell in enumerate(grid.row(row)) if cell)
    return bool(TOTAL.fullmatch(text)) and pc.sum(pc.equal(grid.column(position, rows), text)).as_py() == 1


def _fit_to_rows(grid: Grid, header: int, headings: list[str], rows: Ints, source: str, notes: list[str]) -> list[str]:
    """Headings for every cell. A row with too many cells has shifted its values, and is refused."""
    width, lengths = max(int(grid.lengths[header]), len(headings)), grid.lengths[rows]
    long = [row for row in rows[lengths > width][: 10 * TOP_ROWS] if len(grid.row(row)) > width]
    if long and (lengths == width + 1).all() and _are_row_names(grid.column(0, rows)):
        notes.append(f"The first column of {source} has no heading; it was taken as row names, as R writes them.")
        return ["", *headings, *[""] * (width - len(headings))]
    if not long and (lengths == width).mean() > 0.5:
        long = list(rows[lengths > width]) if _ends_in_gaps(grid, rows[lengths == width], width) else []
    if long:
        raise InputError(
            f"Row {some_of(row + 1 for row in long)} of {source} has more cells than the {width} headings in row "
            f"{header + 1}. Put quotes round values that contain the separator, or check --separator and --header-row."
        )
    if len(short := rows[lengths < len(headings)]):
        notes.append(
            Caution(
                f"{counted(len(short), 'row')} of {source} ended early (row {some_of(short + 1)}); "
                "the last cells were taken as missing. Check that no cell was lost before them."
            )
        )
    return [*headings, *[""] * (width - len(headings))]


def _are_row_names(cells: pa.Array, starts: Collection[int] = (1,)) -> bool:
    return any(cells.to_pylist() == [str(start + row) for row in range(len(cells))] for start in starts)


def _ends_in_gaps(grid: Grid, rows: Ints, width: int) -> bool:
    """If the last column has gaps, an empty extra cell may be one of them, pushed along by a stray separator."""
    return bool(pc.any(pc.equal(grid.column(width - 1, rows), "")).as_py())
