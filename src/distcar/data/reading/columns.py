"""Raw columns become numbers or categories, with a note for every change."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distcar.arrays import Floats
from distcar.data.export import restore_text
from distcar.data.names import counted
from distcar.data.reading.fill_values import among, fill_values, is_borne_out, spelled
from distcar.data.reading.marks import DASHES, MISSING_ANYWHERE
from distcar.data.reading.numbers import NumberColumn, Withheld, read_numbers
from distcar.data.reading.tables import RawTable
from distcar.errors import flag_with, some_of
from distcar.notes import Caution, Note
from distcar.spec.base import TableSpec

__all__ = ["TypedTable", "Withheld", "as_cells", "tidy_label", "type_columns"]

SMALL_COUNT = 20
# So many columns are asked whether a high value is real, which keeps the time linear in a table's width.
MOST_WITNESSES = 200

_GROUPED = re.compile(r"[<>-]?\d{1,3}(,\d{3})*,(0\d\d|\d{3}[+-])")


@dataclass
class TypedTable:
    """A column with a problem is kept as text, and its message is raised only if the column is used.

    `repairs` has, for each kind of repair, the words about each column.
    """

    columns: dict[str, Floats | pd.Categorical] = field(default_factory=dict)
    withheld: dict[str, Withheld] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    repairs: dict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    guesses: dict[tuple[str, str], dict[str, str]] = field(default_factory=lambda: defaultdict(dict))

    def note(self, repair: str, column: str, detail: str = "") -> None:
        self.repairs[repair][column] = f"{column} ({detail})" if detail else column

    def warn(self, guess: str, column: str, detail: str, advice: str) -> None:
        self.guesses[guess, advice][column] = f"{column} ({detail})"

    @property
    def notes(self) -> list[str]:
        warnings = (Caution.listing(guess, columns, advice) for (guess, advice), columns in self.guesses.items())
        return [*warnings, *(Note.listing(repair, columns) for repair, columns in self.repairs.items())]


def type_columns(raw: RawTable, spec: TableSpec, *, as_text: Collection[str] = ()) -> TypedTable:
    """A decimal mark that one column leaves open is settled by the spec, or else by the rest of the file."""
    typed = TypedTable(problems=dict(raw.problems))
    texts = {name: as_cells(column) for name, column in raw.frame.items() if _is_text(column)}
    missing = _whole_marks(spec.missing, texts.values())
    # Marks that are numbers are matched later, by value.
    marks = [[mark for mark in listed if not _values_of([mark])] for listed in (missing, spec.zero)]
    read = {name: read_numbers(cells, *marks) for name, cells in texts.items() if name not in as_text}
    in_use = {next(iter(one.readings)) for one in read.values() if one and len(one.readings) == 1 and not one.strays}
    for name, column in raw.frame.items():
        values, numbers = None, read.get(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            typed.columns[name] = column.array
            continue
        if name not in texts and name not in as_text:
            values = column.to_numpy(dtype=float, na_value=np.nan)
        elif numbers is not None and _is_code(texts[name]):
            typed.note("Kept as text, being codes with leading zeros", name)
        elif numbers is not None:
            values = _choose_reading(name, numbers, spec, in_use, raw, typed)
        elif name not in as_text:
            values = _truth_values(texts[name])
        if values is None:
            typed.columns[name] = _categories(name, texts[name] if name in texts else as_cells(column), missing, typed)
        else:
            typed.columns[name] = _without_placeholders(name, values, missing, spec, typed)
    columns = {name: column for name, column in typed.columns.items() if isinstance(column, np.ndarray)}
    for name in columns:
        typed.columns[name] = _without_fill_values(name, columns, spec, typed)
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
    name: str, numbers: NumberColumn, spec: TableSpec, in_use: set[str], raw: RawTable, typed: TypedTable
) -> Floats | None:
    where, decimal = f"'{name}' in {raw.source}", spec.decimal
    if numbers.strays:
        few = len(numbers.strays) <= 5 and max(map(len, numbers.strays)) <= 40
        listed = f"give {flag_with('missing', [*spec.missing, *numbers.strays])}" if few else "list them in --missing"
        typed.problems[name] = (
            f"{where} holds numbers, but also {some_of(repr(text[:40]) for text in numbers.strays)}. Correct those "
            f"cells, or {listed} to skip them; if the column holds categories, name it in --categorical."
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
    _warn_of_guesses(name, numbers, numbers.readings[mark], spec, typed)
    if (withheld := numbers.withheld(mark, is_sure=decimal is not None)) is not None:
        typed.withheld[name] = withheld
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
        typed.note("Read with a decimal comma, and any point as a thousands separator", name)
    elif numbers.has_commas:
        typed.note("Read with commas as thousands separators", name)
    for unit in sorted(numbers.units):
        typed.note(f"Read without the sign, so that {'12%' if unit == '%' else unit + '12'} is 12", name)
    if numbers.flagged:
        typed.note("Read without the footnote flags after numbers", name, f"{numbers.flagged:,}")
    if numbers.marks:
        counts = some_of(f"{count:,} '{text}'" for text, count in numbers.marks.items())
        typed.note("Marks in place of numbers, taken as missing, suppressed or bounds", name, counts)
    if numbers.zeros:
        typed.note("Marks taken as zero", name, some_of(f"{count:,} '{text}'" for text, count in numbers.zeros.items()))


def _warn_of_guesses(name: str, numbers: NumberColumn, values: Floats, spec: TableSpec, typed: TypedTable) -> None:
    if numbers.minus_last:
        shown = some_of(f"'{text}'" for text in numbers.minus_last)
        if numbers.minus_last[0] in numbers.marks:
            typed.warn("Read as 'this much or less'", name, shown, "If they are negative, put the minus sign first.")
        else:
            typed.warn("Read as negative", name, shown, "If they mean 'this much or less', write them as <=5.")
    dashes, known = (
        [text for text in numbers.marks if text in DASHES and text not in spec.missing],
        values[~np.isnan(values)],
    )
    # Counts that come near zero and never reach it.
    if dashes and len(known) and (known % 1 == 0).all() and 0 < known.min() <= SMALL_COUNT:
        zero, missing = flag_with("zero", [*spec.zero, *dashes]), flag_with("missing", [*spec.missing, *dashes])
        advice = f"Give {zero} if a dash means zero, and {missing} if it does not."
        count = counted(sum(numbers.marks[text] for text in dashes), "row")
        typed.warn("Dashes were taken as missing, among counts that are never 0", name, count, advice)


def _truth_values(cells: pa.Array) -> Floats | None:
    words = pa.array(["false", "true"], cells.type)
    values = pc.index_in(pc.ascii_lower(cells), value_set=words)
    unread = pc.unique(cells.filter(values.is_null()).drop_null())
    if len(unread) > len(MISSING_ANYWHERE) or not MISSING_ANYWHERE.issuperset(unread.to_pylist()):
        return None
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _without_placeholders(name: str, values: Floats, missing: list[str], spec: TableSpec, typed: TypedTable) -> Floats:
    if (zero := among(values, _values_of(spec.zero))).any():
        typed.note("Listed values, taken as zero", name, f"{zero.sum():,}")
        values = np.where(zero, 0.0, values)
    if (void := np.isinf(values) | among(values, _values_of(missing))).any():
        typed.note("Infinite or listed values, taken as missing", name, f"{void.sum():,}")
        values = np.where(void, np.nan, values)
    return values


def _without_fill_values(name: str, columns: dict[str, Floats], spec: TableSpec, typed: TypedTable) -> Floats:
    values, kept = columns[name], _values_of(spec.keep)
    codes = [code for code in fill_values(values) if not among(np.array([code]), kept)[0]]
    if codes := [code for code in codes if not is_borne_out(code, values, islice(columns.values(), MOST_WITNESSES))]:
        counts = some_of(f"{spelled(code)} in {counted(int((values == code).sum()), 'row')}" for code in codes)
        advice = f"Give {flag_with('keep', [*spec.keep, *map(spelled, codes)])} if they are real values."
        typed.warn("Taken as missing, since they look like fill values and lie far from the rest", name, counts, advice)
        values = np.where(np.isin(values, codes), np.nan, values)
    return values


def _values_of(marks: Iterable[str]) -> list[float]:
    return [float(mark) for mark in marks if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", mark)]


def _whole_marks(marks: Iterable[str], texts: Collection[pa.Array]) -> list[str]:
    """A list of marks is split at its commas, which also splits `250,000+` and `-999,9`."""
    whole: list[str] = []
    for mark in marks:
        joined = f"{whole[-1]},{mark}" if whole else ""
        if joined and (_GROUPED.fullmatch(joined) or any(pc.any(pc.equal(cells, joined)).as_py() for cells in texts)):
            whole[-1] = joined
        else:
            whole.append(mark)
    return whole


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
        typed.note("Text taken as missing", name, f"{np.isin(codes, marks).sum():,} {shown}")
    if len(levels) < len(cells) / 2:
        spellings = Counter(level.casefold() for level in levels)
        if alike := [level for level in levels if spellings[level.casefold()] > 1]:
            typed.note("Kept apart, though they differ only in case", name, some_of(alike))
    return pd.Categorical.from_codes(np.array([number.get(label, -1) for label in labels], dtype=int)[codes], levels)
