"""The names of a table's columns: which row holds them, and how two or three rows of headings make one name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import dropwhile, takewhile

from distcar.data.export import restore_text
from distcar.data.names import fold
from distcar.data.reading.marks import FOOTNOTE_FLAG, is_gap, is_mark
from distcar.errors import InputError
from distcar.spec.base import TableSpec

Row = list[str]

_NUMBER = re.compile(rf"(?!\d\d?\.\d\d?\.\d{{4}})[-+\u2212]?[£$€]? ?[\d.,]*\d([eE][-+]?\d+)? ?[%€]?({FOOTNOTE_FLAG})?")
_LIMIT = re.compile(r"\b(lower|upper|low|high|[lu]?c[il]|confidence|conf|margin|moe|se|error)\b", re.IGNORECASE)
_YEAR = re.compile(rf"(19|20)\d\d({FOOTNOTE_FLAG})?")


def tidy_heading(text: str) -> str:
    return restore_text(" ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split()))


def names_wanted(spec: TableSpec) -> set[str]:
    """Whatever in the settings could name a column, folded."""
    settings = spec.model_dump(exclude_defaults=True).values()
    texts = (one for value in settings for one in (value if isinstance(value, list) else [value]))
    return {fold(text) for text in texts if isinstance(text, str)}


def find_header(rows: Mapping[int, Row], wanted: Collection[str], source: str) -> int:
    """The first row about as wide as the data, unless it is a title or a row of groups over the real headings.

    `rows` are the first that hold anything, by number. `wanted` are the folded names that the job asks for.
    """
    records = [cells for cells in rows.values() if _filled(cells) > 1 and any(map(_NUMBER.fullmatch, cells))]
    widths = Counter(len(cells) for cells in records or rows.values())
    width = max(widths, key=lambda size: (widths[size], size))
    margin = min(next(place for place, cell in enumerate(cells) if cell) for cells in rows.values())
    needed = max(min(2, width - margin), (width - margin) / 2)
    wide = [number for number, cells in rows.items() if _filled(cells) >= needed and not _is_comment(cells, width)]
    if not wide:
        raise InputError(f"The column names of {source} cannot be found. Give their row with --header-row.")
    numeric = numeric_positions(rows[number] for number in wide[1:])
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
    elif (named := next((n for n in wide[:20] if len(rows[n]) >= width and _asked(rows[n], wanted) > 1), 0)) > worded[
        -1
    ]:
        # Lines such as "date:,2023" ended the search, but they are narrower than the row that the job names.
        worded = [named] if all(len(rows[number]) < width for number in wide if number < named) else worded
    # A blank row sets titles apart from the table.
    worded = [number for number in worded if all(later in rows for later in range(number, worded[-1]))]
    return _likeliest({number: rows[number] for number in worded}, wanted, source)


def is_second_heading(upper: Row, cells: Row, below: Sequence[Row]) -> bool:
    """Whether the row under the headings holds units or more headings, judged by the rows `below` it."""
    if _numbers_the_columns(cells, below):
        return True
    numeric = numeric_positions(below)
    over = _over(cells, numeric)
    if over and not cells[0] and not any(map(_NUMBER.fullmatch, cells)):
        return any(row[0] for row in below[:2])
    if len(over) > 1 and all(map(_YEAR.fullmatch, over)):
        are_data = any(map(_YEAR.fullmatch, _over(below[0], numeric))) or re.search(r"\d", cells[0])
        return not are_data and (not cells[0] or divides(upper, cells, below))
    # An area whose numbers are all replaced by some unknown mark still has an id, which has a digit as a rule.
    has_units_below = bool(over) and not any(map(_NUMBER.fullmatch, cells)) and not below[0][0] and all(below[-1][:1])
    return (has_units_below or (_is_worded(cells, numeric) and len(numeric) > 1)) and not re.search(r"\d", cells[0])


def divides(upper: Row, lower: Row, below: Sequence[Row]) -> bool:
    """Whether `lower` tells apart columns of numbers that share one heading in `upper`."""
    if _numbers_the_columns(lower, below):
        return False
    width = max(map(len, (upper, lower, *below)))
    groups, lower = _spread(upper, lower, width), _padded(lower, width)
    pairs = {(groups[place], lower[place]) for place in numeric_positions(below) if groups[place] and lower[place]}
    return len(pairs) > len({group for group, _ in pairs})


def under_groups(upper: Row, lower: Row, wanted: Collection[str]) -> Row:
    """Headings for a table whose first row of them has groups: `Deaths` over `Men` makes `Deaths Men`."""
    width = max(len(upper), len(lower))
    groups, upper, lower = _spread(upper, lower, width), _padded(upper, width), _padded(lower, width)
    sizes, uses = Counter(group for group, name in zip(groups, lower, strict=True) if name), Counter(lower)
    names = []
    for own, group, name in zip(upper, groups, lower, strict=True):
        if not name or (own and sizes[group] == 1):
            names.append(own)
        else:
            names.append(name if uses[name] == 1 and fold(name) in wanted else f"{group} {name}".strip())
    return names


def with_groups(headings: Row, above: Sequence[Row], wanted: Collection[str]) -> Row:
    """A heading that is repeated takes its group's name before it, from the rows `above`, nearest first."""
    names = list(headings)
    for row in takewhile(lambda cells: _filled(cells) > 1, above):
        uses, groups = Counter(names), _spread(row, names, len(names))
        longer = [f"{group} {name}".strip() if name else "" for group, name in zip(groups, names, strict=False)]
        kinds = Counter(name for name, _ in set(zip(names, longer, strict=True)))
        names = [
            long
            if (uses[name] > 1 and kinds[name] > 1) or (fold(long) in wanted and fold(name) not in wanted)
            else name
            for name, long in zip(names, longer, strict=True)
        ]
    return names


def with_estimates(names: Row, headings: Row) -> Row:
    """Limits and margins whose `names` are still repeated take the heading of the estimate before them."""
    names = list(names)
    uses, estimate = Counter(names), ""
    for place, name in enumerate(names):
        if uses[name] == 1:
            estimate = headings[place]
        elif estimate and _LIMIT.search(name):
            names[place] = f"{estimate} {headings[place]}"
    return names


def numeric_positions(rows: Iterable[Row]) -> list[int]:
    numbers: Counter[int] = Counter()
    words: Counter[int] = Counter()
    for cells in rows:
        for position, cell in enumerate(cells):
            if _NUMBER.fullmatch(cell):
                numbers[position] += 1
            elif cell and not is_mark(cell):
                words[position] += 1
    return [position for position in numbers if numbers[position] >= words[position]]


def _likeliest(rows: Mapping[int, Row], wanted: Collection[str], source: str) -> int:
    """Of rows of words, the one that tells most columns apart. Between a row of codes and one of labels, the one whose
    names the job uses, and else the codes."""
    distinct = {number: len({cell for cell in cells if cell and cell[0] not in "(["}) for number, cells in rows.items()}
    full = [number for number in rows if distinct[number] >= 0.8 * max(distinct.values())]
    merit = {number: (_asked(rows[number], wanted), distinct[number]) for number in full}
    best = [number for number in full if merit[number] == max(merit.values())]
    if len({tuple(rows[number]) for number in best}) == 1:
        return best[0]
    if len(best) == 2 and all(distinct[number] < _filled(rows[number]) for number in best):
        # Neither row names every column, so they are groups and their members.
        return best[1]
    spaced = {number: sum(" " in cell for cell in rows[number]) / len(rows[number]) for number in best}
    if len(best) == 2 and min(spaced.values()) == 0 and max(spaced.values()) >= 0.5:
        return min(best, key=spaced.__getitem__)
    raise InputError(
        f"Rows {best[0] + 1} and {best[1] + 1} of {source} could each be the column names. Choose with --header-row."
    )


def _asked(cells: Row, wanted: Collection[str]) -> int:
    return len({fold(cell) for cell in cells if cell}.intersection(wanted))


def _spread(cells: Row, lower: Row, width: int) -> Row:
    """A merged cell has its text in its first column alone. But a heading that was typed over the middle or the end of
    its columns is known by the names under it, which repeat for each group."""
    groups, runs = _padded(cells, width), _repeated_runs(lower)
    labels = [[place for place in run if groups[place]] for run in runs]
    is_one_each = bool(runs) and all(len(places) == 1 for places in labels)
    if is_one_each and any(places[0] != run[0] for run, places in zip(runs, labels, strict=True)):
        for run, places in zip(runs, labels, strict=True):
            groups[run.start : run.stop] = [groups[places[0]]] * len(run)
        return groups
    for place in range(1, len(groups)):
        groups[place] = groups[place] or groups[place - 1]
    return groups


def _repeated_runs(names: Row) -> list[range]:
    """Where the repeated names are one run over and over, as in `Men, Women, Men, Women`: each run's columns."""
    uses = Counter(filter(None, names))
    repeated = [place for place, name in enumerate(names) if uses[name] > 1]
    run = list(dict.fromkeys(names[place] for place in repeated))
    runs = [range(start, start + len(run)) for start in repeated if names[start] == run[0]]
    fits = len(runs) * len(run) == len(repeated) and all(names[one.start : one.stop] == run for one in runs)
    return runs if fits else []


def _numbers_the_columns(cells: Row, below: Sequence[Row]) -> bool:
    """Printed tables have `1, 2, 3`, `(1), (2), (3)` or `A, B, 1, 2` under their headings."""
    marks = list(dropwhile(lambda mark: len(mark) < 2 and not mark.isdecimal(), (cell.strip("()-") for cell in cells)))
    if len(marks) < 3 or marks != [str(number + 1) for number in range(len(marks))]:
        return False
    # A first area may have these numbers by chance, but only where the others' are as small.
    values = [cell for row in below for cell in row[max(1, len(cells) - len(marks)) :] if _NUMBER.fullmatch(cell)]
    return sum(not cell.isdecimal() or len(cell) > 2 for cell in values) > len(values) / 2


def _padded(cells: Row, width: int) -> Row:
    return [*cells, *[""] * (width - len(cells))]


def _filled(cells: Row) -> int:
    return len(cells) - cells.count("")


def _is_comment(cells: Row, width: int) -> bool:
    return cells[0].startswith("#") and len(cells) != width


def _over(cells: Row, numeric: list[int]) -> Row:
    return [cells[position] for position in numeric if position < len(cells) and cells[position]]


def _is_worded(cells: Row, numeric: list[int]) -> bool:
    """Words, and no numbers, stand in most of the columns that hold numbers elsewhere."""
    over = _over(cells, numeric)
    # Above a column, "x" and "65+" are names. A row that has no other words is an area's gaps.
    words = [cell for cell in over if not is_mark(cell) or cell.lower() == "x"]
    words = [cell for cell in over if not is_gap(cell) or (len(cell) == 1 and cell.isalpha())] if words else []
    return len(words) > len(numeric) / 2 and not any(map(_NUMBER.fullmatch, over))


def _is_record(cells: Row, numeric: list[int]) -> bool:
    over = _over(cells, numeric)
    return bool(over) and all(map(_NUMBER.fullmatch, over)) and not all(map(_YEAR.fullmatch, over))
