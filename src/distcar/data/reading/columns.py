"""Raw columns become numbers or categories, with a note for every change."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distcar.arrays import Bools, Floats
from distcar.data.export import restore_text
from distcar.data.reading.marks import MISSING_ANYWHERE
from distcar.data.reading.numbers import NumberColumn, read_numbers
from distcar.data.reading.tables import RawTable
from distcar.errors import some_of

_SENTINEL = re.compile(r"-(9{2,}|6{6,}|8{3,})(\.0)?")


class Withheld(NamedTuple):
    """Which cells were marked as suppressed, and what the value of a cell like `<5` or `250,000+` is strictly below
    or above (else NaN)."""

    marked: Bools
    below: Floats
    above: Floats

    @classmethod
    def nothing(cls, rows: int) -> "Withheld":
        return cls(np.zeros(rows, dtype=bool), np.full(rows, np.nan), np.full(rows, np.nan))


@dataclass
class TypedTable:
    """A column with a problem is kept as text, and its message is raised only if the column is used."""

    columns: dict[str, Floats | pd.Categorical] = field(default_factory=dict)
    withheld: dict[str, Withheld] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    repairs: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    @property
    def notes(self) -> list[str]:
        return [f"{repair}: {some_of(columns, most=50)}." for repair, columns in self.repairs.items()]


def type_columns(
    raw: RawTable, *, as_text: Collection[str] = (), decimal: str | None = None, missing: Collection[str] = ()
) -> TypedTable:
    """A decimal mark that one column leaves open is settled by `decimal`, or else by the rest of the file."""
    typed = TypedTable(problems=dict(raw.problems))
    texts = {name: as_cells(column) for name, column in raw.frame.items() if _is_text(column)}
    read = {name: read_numbers(cells, missing) for name, cells in texts.items() if name not in as_text}
    in_use = {next(iter(one.readings)) for one in read.values() if one and len(one.readings) == 1 and not one.strays}
    for name, column in raw.frame.items():
        values, numbers = None, read.get(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            typed.columns[name] = column.array
            continue
        if name not in texts and name not in as_text:
            values = column.to_numpy(dtype=float, na_value=np.nan)
        elif numbers is not None and _is_code(texts[name]):
            typed.repairs["Kept as text, being codes with leading zeros"].append(name)
        elif numbers is not None:
            values = _choose_reading(name, numbers, decimal, in_use, raw, typed)
        elif name not in as_text:
            values = _truth_values(texts[name])
        if values is None:
            typed.columns[name] = _categories(name, texts[name] if name in texts else as_cells(column), missing, typed)
        else:
            typed.columns[name] = _without_placeholders(name, values, missing, typed)
    return typed


def as_cells(column: pd.Series) -> pa.Array:
    """Any column as trimmed text, null where empty. A whole number is written without a decimal point."""
    if isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_large_string(column.dtype.pyarrow_dtype):
        cells = pa.array(column)
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    else:
        absent = column.isna().to_numpy()
        cells = pa.array([_as_text(cell) for cell in column.tolist()], pa.large_string(), mask=absent)
    cells = pc.utf8_trim_whitespace(cells)
    if pc.any(pc.starts_with(cells, '="')).as_py():
        # How exports make a spreadsheet keep leading zeros.
        cells = pc.replace_substring_regex(cells, r'^="([^"]*)"$', r"\1")
    return pc.if_else(pc.equal(cells, ""), None, cells)


def tidy_label(text: str) -> str:
    return text if text.isascii() and text[:1] != "'" else restore_text(_plain_spaces(text))


def _plain_spaces(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ").replace("\u200b", "")


def _as_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column.dtype) and not isinstance(column.dtype, pd.CategoricalDtype)


def _is_code(cells: pa.Array) -> bool:
    """Digits of one length, some with a leading zero, as county and postal codes are."""
    lengths = pc.min_max(pc.binary_length(cells)).as_py()
    if lengths["min"] != lengths["max"] or (lengths["min"] or 0) < 2:
        return False
    return pc.any(pc.starts_with(cells, "0")).as_py() and pc.all(pc.ascii_is_decimal(cells)).as_py()


def _choose_reading(
    name: str, numbers: NumberColumn, decimal: str | None, in_use: set[str], raw: RawTable, typed: TypedTable
) -> Floats | None:
    where = f"'{name}' in {raw.source}"
    if numbers.strays:
        typed.problems[name] = (
            f"{where} holds numbers, but also {some_of(repr(text[:40]) for text in numbers.strays)}. Correct those "
            "cells, or list them in --missing; if the column holds categories, name it in --categorical."
        )
        return None
    mark = decimal or (_settle(numbers, in_use, raw.separator) if numbers.is_ambiguous else min(numbers.readings))
    if mark is None:
        typed.problems[name] = (
            f"{where} has values such as '{numbers.example}', which could have a decimal mark or a thousands "
            "separator. Say which mark is the decimal one: --decimal point or --decimal comma."
        )
        return None
    if mark not in numbers.readings:
        typed.problems[name] = (
            f"{where} has numbers that do not fit --decimal '{mark}'. Correct them, or drop the flag."
        )
        return None
    _note_reading(name, numbers, mark, typed)
    if numbers.suppressed is not None and numbers.below is not None:
        typed.withheld[name] = Withheld(numbers.suppressed, numbers.below, np.full(len(numbers.below), np.nan))
    return numbers.readings[mark]


def _settle(numbers: NumberColumn, in_use: set[str], separator: str | None) -> str | None:
    """The decimal mark of a column whose every value, like 1,234 or 1.234, can be read both ways."""
    if in_use == {"."} or (numbers.has_commas and numbers.looks_grouped):
        return "."
    if numbers.has_commas:
        return "," if in_use == {","} else None
    if in_use == {","}:
        # Where commas part the cells, one column of decimal commas says little about the rest.
        return "," if separator != "," or numbers.looks_grouped else None
    return None if in_use or separator == ";" or numbers.looks_grouped else "."


def _note_reading(name: str, numbers: NumberColumn, mark: str, typed: TypedTable) -> None:
    if numbers.example and mark == ",":
        typed.repairs["Read with a decimal comma, and any point as a thousands separator"].append(name)
    elif numbers.has_commas:
        typed.repairs["Read with commas as thousands separators"].append(name)
    for unit in sorted(numbers.units):
        typed.repairs[f"Read without the sign, so that {'12%' if unit == '%' else unit + '12'} is 12"].append(name)
    if numbers.flagged:
        typed.repairs["Read without the footnote flags after numbers"].append(f"{name} ({numbers.flagged:,})")
    if numbers.marks:
        counts = some_of(f"{count:,} '{text}'" for text, count in numbers.marks.items())
        typed.repairs["Marks in place of numbers, taken as missing or suppressed"].append(f"{name} ({counts})")


def _truth_values(cells: pa.Array) -> Floats | None:
    words = pa.array(["false", "true"], cells.type)
    values = pc.index_in(pc.ascii_lower(cells), value_set=words)
    unread = pc.unique(cells.filter(values.is_null()).drop_null())
    if len(unread) > len(MISSING_ANYWHERE) or not MISSING_ANYWHERE.issuperset(unread.to_pylist()):
        return None
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _without_placeholders(name: str, values: Floats, missing: Collection[str], typed: TypedTable) -> Floats:
    listed = [float(mark) for mark in missing if re.fullmatch(r"[-+]?\d+(\.\d+)?", mark)]
    if (void := np.isinf(values) | np.isin(values, listed)).any():
        typed.repairs["Infinite or listed values, taken as missing"].append(f"{name} ({void.sum():,})")
        values = np.where(void, np.nan, values)
    negative = np.unique(values[values < 0])
    if len(negative) == 1 and _SENTINEL.fullmatch(str(negative[0])):
        repair = "Kept as numbers, though they look like marks for missing values (list them in --missing if so)"
        typed.repairs[repair].append(f"{negative[0]:.0f} in {name}")
    return values


def _categories(name: str, cells: pa.Array, missing: Collection[str], typed: TypedTable) -> pd.Categorical:
    coded = cells.fill_null("").dictionary_encode()
    codes, labels = coded.indices.to_numpy(), [tidy_label(text) for text in coded.dictionary.to_pylist()]
    levels = sorted(set(labels) - MISSING_ANYWHERE - set(missing))
    if len(levels) < 1_000 and all(re.fullmatch(r"-?\d+(\.\d+)?", level) for level in levels):
        levels.sort(key=float)
    number = {level: position for position, level in enumerate(levels)}
    marks = [index for index, label in enumerate(labels) if label and label not in number]
    if marks:
        shown = some_of(f"'{labels[index]}'" for index in marks)
        typed.repairs["Text taken as missing"].append(f"{name} ({np.isin(codes, marks).sum():,} {shown})")
    if len(levels) < len(cells) / 2:
        spellings = Counter(level.casefold() for level in levels)
        if alike := [level for level in levels if spellings[level.casefold()] > 1]:
            typed.repairs["Kept apart, though they differ only in case"].append(f"{name} ({some_of(alike)})")
    return pd.Categorical.from_codes(np.array([number.get(label, -1) for label in labels], dtype=int)[codes], levels)
