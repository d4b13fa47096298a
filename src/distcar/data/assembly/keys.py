"""The ids of a file's rows: from one column or several, named or found by what they hold."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from distcar.arrays import Bools, Ints
from distcar.data.names import as_typed, counted, find_column, fold
from distcar.data.reading.ids import Ids, as_ids, bare_code, loose_key, match_ids
from distcar.data.reading.tables import RawTable
from distcar.errors import InputError, some_of

# Of a long file, this many rows are looked at to choose the columns that are then compared in full.
SAMPLED_ROWS = 500
MOST_COMPARED = 3
MOST_CODE_COLUMNS = 8

# The widths of the parts of a US Census code, which lose their leading zeros in a spreadsheet.
_CENSUS_WIDTHS = {"state": 2, "county": 3, "tract": 6}
_CODE_NAME = re.compile(r"state|county|tract|block|fips|fp|cod|geo|prov|mun|dep|com|(^|_)(id|uf|st)($|_)")


class Key(NamedTuple):
    """`ids` has one for each row, empty where the row has none."""

    columns: tuple[str, ...]
    ids: Ids

    @property
    def parts(self) -> list[str]:
        """The columns, if there are several."""
        return list(self.columns) if len(self.columns) > 1 else []

    def __str__(self) -> str:
        return " and ".join(f"'{name}'" for name in self.columns)


def named_key(raw: RawTable, name: str, role: str) -> Key:
    """`name` is a column, or else several with commas between."""
    try:
        columns = [raw.column(name, role)]
    except InputError:
        if "," not in name.strip(","):
            raise
        columns = [raw.column(part.strip(), role) for part in name.split(",")]
    return _key_of(raw.frame, columns)


def find_key(other: RawTable, ids: Ids, id_column: str, flag: str) -> Key:
    """The columns of another file that hold these distinct ids. `flag` is how the user could name them."""
    try:
        namesake = named_key(other, id_column, "id")
    except InputError:
        namesake = None
    matched = 0 if namesake is None else (_matches(ids, namesake) >= 0).sum()
    if namesake is not None and 2 * matched > min(len(ids), len(pd.unique(namesake.ids))):
        return namesake
    found = _holders(other.frame, ids)
    # Numbers that merely count rows would match any other such column by chance.
    counts_rows = all(name.isdecimal() and len(name) < 10 and int(name) <= len(other.frame) for name in ids)
    if len(found) == 1 and not counts_rows and not matched:
        return found[0]
    if namesake is not None:
        return namesake
    choices = [as_typed(",".join(key.columns)) for key in found] or list(other.frame)
    raise InputError(
        f"{other.source} has no column '{id_column}', and {'may have' if found else 'no other with'} its ids "
        f"({some_of(ids, 3)}){' elsewhere' if found else ''}. Name its column of ids with {flag}: "
        f"{some_of(choices, 20)}."
    )


def one_spelling(ids: Ids, source: str, notes: list[str]) -> Ids:
    """Ids that recur, as in a panel stacked from yearly files, each in the longest of its spellings."""
    codes, spellings = pd.factorize(ids)
    chosen = {loose_key(name): name for name in sorted(spellings, key=len)}
    usual = np.array([chosen[loose_key(name)] for name in spellings], dtype=object)
    if changed := [f"{name} as {same}" for name, same in zip(spellings, usual, strict=True) if name != same]:
        notes.append(f"Read {counted(len(changed), 'id')} of {source} as spelled in other rows ({some_of(changed)}).")
    return usual[codes]


def selecting_advice(raw: RawTable, cells: pd.Series, rows: Bools | None = None) -> str | None:
    """Where `cells` repeat, as areas do by sex or by measure: the column that tells them apart, and how to choose."""
    repeated = cells.duplicated(keep=False).to_numpy() & (True if rows is None else rows)
    best: tuple[int, bool, int, int, str] | None = None
    for name, column in raw.frame[repeated].items():
        if not 2 <= column.nunique() <= min(100, repeated.sum()):
            continue
        values = as_ids(column)
        left = pd.DataFrame({"cell": cells[repeated].to_numpy(), "value": values}).duplicated().sum()
        if any("." in value and _is_amount(name, [value]) for value in values[:100]):
            continue
        merit = (int(left), _is_amount(name, values), len(set(values)), max(map(len, values)), str(name))
        if left < cells[repeated].duplicated().sum() and (best is None or merit < best):
            best = merit
    if best is None:
        return None
    levels = [value for value in pd.unique(as_ids(raw.frame[best[-1]][repeated])) if value]
    example = as_typed(f"{best[-1]}={levels[0]}")
    return f"They differ in '{best[-1]}' ({some_of(levels)}). Choose one, as in --where {example}."


def _is_amount(name: str, values: Ids | list[str]) -> bool:
    return not _CODE_NAME.search(fold(name)) and all(re.fullmatch(r"[-\d.,]*", value) for value in values[:100])


def _key_of(frame: pd.DataFrame, columns: Sequence[str]) -> Key:
    """Codes are run together, as state 01 and county 001 make 01001. Names have a comma between."""
    parts = [as_ids(frame[name]) for name in columns]
    if len(parts) == 1:
        return Key(tuple(columns), parts[0])
    blank = np.any([part == "" for part in parts], axis=0)
    filled = [part[~blank] for part in parts]
    ids = np.full(len(frame), "", dtype=object)
    if all(np.mean([cell.isdecimal() for cell in part] or [0]) > 0.9 for part in filled):
        filled = [_padded(name, part) for name, part in zip(columns, filled, strict=True)]
        ids[~blank] = ["".join(cells) for cells in zip(*filled, strict=True)]
    else:
        ids[~blank] = [", ".join(cells) for cells in zip(*filled, strict=True)]
    return Key(tuple(columns), ids)


def _padded(column: str, cells: Ids) -> Ids:
    # A footnote's mark may follow a few codes.
    width = max(len(cell) for cell in cells if cell.isdecimal())
    usual = next((size for word, size in _CENSUS_WIDTHS.items() if word in fold(column)), 0)
    if not any(cell.startswith("0") and len(cell) > 1 for cell in cells):
        width = max(width, usual)
    return np.array([cell.zfill(width) for cell in cells], dtype=object)


def _matches(ids: Ids, key: Key) -> Ints:
    """For each id the first row that has it, or -1."""
    distinct, first = np.unique(key.ids, return_index=True)
    positions = match_ids(ids, distinct).positions
    return np.where(positions >= 0, first[positions], -1) if len(first) else positions


def _holders(frame: pd.DataFrame, ids: Ids) -> list[Key]:
    """The keys that match most ids, and more than half of those of the shorter list. Twins count once."""
    sample = frame.iloc[:: max(1, len(frame) // SAMPLED_ROWS)]
    # The first six digits, in case one file has check digits and the other has not.
    known = {code for name in ids for code in (bare_code(name), name[:6] if len(name) == 7 else "")} - {""}

    def hits(columns: Sequence[str]) -> tuple[int, bool]:
        codes = {bare_code(name) for name in _key_of(sample, columns).ids}
        count = sum(code in known or (len(code) == 7 and code[:6] in known) for code in codes)
        return count, bool(_CODE_NAME.search(fold(columns[0])))

    found: dict[bytes, tuple[int, Key]] = {}
    ranked = sorted(((hits(columns), columns) for columns in _candidates(frame)), key=lambda one: one[0], reverse=True)
    for columns in (columns for (count, _), columns in ranked[:MOST_COMPARED] if 2 * count >= ranked[0][0][0]):
        rows = _matches(ids, key := _key_of(frame, columns))
        if 2 * (count := int((rows >= 0).sum())) > max(min(len(ids), len(pd.unique(key.ids))), min(len(ids), 4) - 1):
            found.setdefault(rows.tobytes(), (count, key))
    most = max((count for count, _ in found.values()), default=0)
    return [key for count, key in found.values() if count == most]


def _candidates(frame: pd.DataFrame) -> Iterator[Sequence[str]]:
    yield from ([name] for name in frame)
    coded = [
        name for name in frame if _CODE_NAME.search(fold(name)) and any(map(str.isdecimal, as_ids(frame[name][:5])))
    ]
    for length in (2, 3):
        yield from (coded[start : start + length] for start in range(len(coded[:MOST_CODE_COLUMNS]) - length + 1))


def has_column(raw: RawTable, name: str) -> bool:
    try:
        return bool(find_column(name, raw.frame, "column", raw.source))
    except InputError:
        return False
