"""Finding the table among rows of text: past its titles, without its blank rows, totals and footnotes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcar.arrays import Bools, Ints
from distcar.data.export import restore_text
from distcar.data.names import counted
from distcar.data.reading.files import InputFile
from distcar.data.reading.marks import is_mark
from distcar.errors import InputError, some_of

TOP_ROWS = 200
ROWS_AT_ONCE = 5_000

_NUMBER = re.compile(r"[-+−]?[£$€]? ?[\d.,]*\d([eE][-+]?\d+)? ?[%€]?")  # noqa: RUF001
_YEAR = re.compile(r"(19|20)\d\d")
_TOTAL = re.compile(r"(grand |overall )?totals?:?|sum|all areas", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[#*†‡©]|---|```|\[\w+\]|\(\d+ rows?|(notes?|sources?|footnotes?|copyright)\b", re.IGNORECASE)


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
    grid: Grid, file: InputFile, header_row: int | None, notes: list[str]
) -> tuple[list[str], list[pa.Array]]:
    """The headings, some of which may be empty or repeated, and the cells under each."""
    used = np.flatnonzero(grid.filled)
    if header_row is not None and header_row - 1 not in used:
        raise InputError(f"Row {header_row} of {file.name} is empty, so it cannot be the --header-row.")
    if len(used) < 2:
        raise InputError(f"{file.name} has no rows of data under its headings.")
    header = _find_header(grid, used[:TOP_ROWS], file.name) if header_row is None else header_row - 1
    headings = [tidy_heading(cell) for cell in grid.row(header)]
    rows = used[used > header]
    skipped = {
        "above the headings": used[used < header],
        "of units or second headings": rows[:1] if _is_second_heading(grid, rows, headings) else rows[:0],
        "of footnotes": _footnotes(grid, rows, len(headings)),
    }
    rows = np.setdiff1d(rows, np.concatenate(list(skipped.values())))
    skipped["repeating the headings"] = rows[_repeats(grid, rows, header)]
    skipped["of totals"] = np.array([row for row in {*rows[:1], *rows[-1:]} if _is_total(grid, row, rows)], dtype=int)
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


def tidy_heading(text: str) -> str:
    return restore_text(" ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split()))


def _find_header(grid: Grid, top: Ints, source: str) -> int:
    """The first row about as wide as the data, unless it is a title or a row of groups over the real headings."""
    rows = {int(number): grid.row(number) for number in top}
    records = [cells for cells in rows.values() if _filled(cells) > 1 and any(map(_NUMBER.fullmatch, cells))]
    widths = Counter(len(cells) for cells in records or rows.values())
    width = max(widths, key=lambda size: (widths[size], size))
    margin = min(next(place for place, cell in enumerate(cells) if cell) for cells in rows.values())
    needed = max(min(2, width - margin), (width - margin) / 2)
    wide = [number for number, cells in rows.items() if _filled(cells) >= needed and not _is_comment(cells, width)]
    if not wide:
        raise InputError(f"The column names of {source} cannot be found. Give their row with --header-row.")
    numeric = _numeric_positions(rows[number] for number in wide[1:])
    before_numbers = takewhile(lambda number: not any(map(_NUMBER.fullmatch, _over(rows[number], numeric))), wide[1:])
    worded = [wide[0], *(number for number in before_numbers if _is_worded(rows[number], numeric))]
    if _is_record(rows[wide[0]], numeric):
        # Either there are no headings, or this is a line such as "Year,2018" above them.
        worded = [number for number in wide[:10] if _is_worded(rows[number], numeric)][:1]
        if not worded:
            raise InputError(
                f"Row {wide[0] + 1} of {source} holds numbers where the column names should be. Add a row of names, "
                f"or give --header-row {wide[0] + 1} if those are the names."
            )
    # A blank row sets titles apart from the table.
    worded = [number for number in worded if grid.filled[number : worded[-1]].all()]
    distinct = {number: len({cell for cell in rows[number] if cell and cell[0] not in "(["}) for number in worded}
    best = [number for number in worded if distinct[number] == max(distinct.values())]
    if len({tuple(rows[number]) for number in best}) > 1:
        raise InputError(
            f"Rows {best[0] + 1} and {best[1] + 1} of {source} could each be the column names. "
            "Choose with --header-row."
        )
    return best[0]


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _is_comment(cells: list[str], width: int) -> bool:
    return cells[0].startswith("#") and len(cells) != width


def _numeric_positions(rows: Iterable[list[str]]) -> list[int]:
    numbers: Counter[int] = Counter()
    words: Counter[int] = Counter()
    for cells in rows:
        for position, cell in enumerate(cells):
            if cell and not is_mark(cell):
                (numbers if _NUMBER.fullmatch(cell) else words)[position] += 1
    return [position for position in numbers if numbers[position] >= words[position]]


def _over(cells: list[str], numeric: list[int]) -> list[str]:
    return [cells[position] for position in numeric if position < len(cells) and cells[position]]


def _is_worded(cells: list[str], numeric: list[int]) -> bool:
    """Words, and no numbers, stand in most of the columns that hold numbers elsewhere."""
    over = _over(cells, numeric)
    words = [cell for cell in over if not is_mark(cell) or cell.lower() == "x"]
    return len(words) > len(numeric) / 2 and not any(map(_NUMBER.fullmatch, over))


def _is_record(cells: list[str], numeric: list[int]) -> bool:
    over = _over(cells, numeric)
    return bool(over) and all(map(_NUMBER.fullmatch, over)) and not all(map(_YEAR.fullmatch, over))


def _is_second_heading(grid: Grid, rows: Ints, headings: list[str]) -> bool:
    if len(rows) < 3 or grid.row(rows[0]) == headings:
        return False
    cells, numeric = grid.row(rows[0]), _numeric_positions(grid.row(row) for row in rows[1:30])
    if _over(cells, numeric) and not cells[0] and not any(map(_NUMBER.fullmatch, cells)):
        return bool(grid.row(rows[1])[0])
    # An area whose numbers are all replaced by some unknown mark still has an id, which has a digit as a rule.
    return _is_worded(cells, numeric) and len(numeric) > 1 and not re.search(r"\d", cells[0])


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


def _is_total(grid: Grid, row: int, rows: Ints) -> bool:
    """Where other rows say "Total" too, it is a category, such as both sexes."""
    position, text = next((place, cell) for place, cell in enumerate(grid.row(row)) if cell)
    return bool(_TOTAL.fullmatch(text)) and pc.sum(pc.equal(grid.column(position, rows), text)).as_py() == 1


def _fit_to_rows(grid: Grid, header: int, headings: list[str], rows: Ints, source: str, notes: list[str]) -> list[str]:
    """Headings for every cell. A row with too many cells has shifted its values, and is refused."""
    width, lengths = int(grid.lengths[header]), grid.lengths[rows]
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
            f"{counted(len(short), 'row')} of {source} ended early (row {some_of(short + 1)}); "
            "the last cells were taken as missing. Check that no cell was lost before them."
        )
    return [*headings, *[""] * (width - len(headings))]


def _are_row_names(cells: pa.Array) -> bool:
    return cells.to_pylist() == [str(number) for number in range(1, len(cells) + 1)]


def _ends_in_gaps(grid: Grid, rows: Ints, width: int) -> bool:
    """If the last column has gaps, an empty extra cell may be one of them, pushed along by a stray separator."""
    return bool(pc.any(pc.equal(grid.column(width - 1, rows), "")).as_py())
