"""One column of text as numbers, under each decimal mark that could be meant."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcar.arrays import Bools, Floats, Ints
from distcar.data.reading.marks import FOOTNOTE_FLAG, Bound, is_gap, is_suppressed, read_bound

SAMPLED_CELLS = 200
MOST_BOTTOM_CODES = 2
FEWEST_ABOVE_A_CODE = 2

_EXPONENT = r"([eE][+-]?\d+)?"
_GRAMMAR = {
    ".": rf"^[+-]?((\d+|[1-9]\d{{0,2}}(,\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})(\.\d*)?|\.\d+){_EXPONENT}$",
    ",": rf"^[+-]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d+)?|,\d+){_EXPONENT}$",
}
_BARE = rf"^[+-]?[\d.,]*\d\.?{_EXPONENT}$"
_CURRENCY = r"[£$€¥₹]|US\$|R\$|kr\.?|GBP|USD|EUR|CHF"
_MINUS_LAST = re.compile(rf"(?:{_CURRENCY})?\s*(?P<number>[\d.,]*\d)\s*%?\s*[-\u2212\u2013]\s*(?:%|{_CURRENCY})?")
# Prices in much of Europe: 45.- and 45,- are 45.
_NO_CENTS = re.compile(r"(?<=\d)[.,]--?$")
# Minus signs, and the full-width forms of East Asian keyboards.
_PLAIN_CHARACTERS = {0x2212: "-", 0x2013: "-", **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}}
_DRESSED = re.compile(
    rf"""'?(?P<sign>[+-]?)\s*(?P<before>{_CURRENCY})?\s*(?P<inner_sign>[+-]?)
    (?P<number>[0-9]{{1,3}}([\s'\u2019][0-9]{{3}})+([.,][0-9]+)?|[0-9.,]*[0-9]\.?{_EXPONENT})
    (?P<last_sign>-?)\s*(?P<after>%|{_CURRENCY})?
    (?P<flag>{FOOTNOTE_FLAG})?""",
    re.VERBOSE,
)


class Withheld(NamedTuple):
    """Which cells were marked as suppressed, and what the value of a cell like `<5` or `250,000+` is strictly below
    or above (else NaN)."""

    marked: Bools
    below: Floats
    above: Floats

    @classmethod
    def nothing(cls, rows: int) -> "Withheld":
        return cls(np.zeros(rows, dtype=bool), np.full(rows, np.nan), np.full(rows, np.nan))

    @property
    def bounded(self) -> Bools:
        return np.isfinite(self.below) | np.isfinite(self.above)


@dataclass
class NumberColumn:
    """What a column's cells could mean. `readings` has the values under each decimal mark that fits every cell.

    `strays` are the cells that are neither numbers nor known marks; `marks` counts the known ones. `minus_last` are
    cells such as `2,500-`, which may be bounds or negative. `suppressed` and `bounds` go by the cells' `codes`.
    """

    readings: dict[str, Floats]
    example: str = ""
    has_commas: bool = False
    looks_grouped: bool = False
    strays: list[str] = field(default_factory=list)
    marks: dict[str, int] = field(default_factory=dict)
    units: set[str] = field(default_factory=set)
    flagged: int = 0
    zeros: dict[str, int] = field(default_factory=dict)
    minus_last: list[str] = field(default_factory=list)
    codes: Ints | None = None
    suppressed: list[int] = field(default_factory=list)
    bounds: dict[int, Bound] = field(default_factory=dict)

    @property
    def is_ambiguous(self) -> bool:
        return len(self.readings) == 2 and bool(self.example)

    def withheld(self, mark: str, *, is_sure: bool) -> Withheld | None:
        """Unless the decimal `mark` is sure, a bound such as 2,500 is read in the way that suits the column."""
        if self.codes is None or not (self.suppressed or self.bounds):
            return None
        found, values = Withheld.nothing(self.codes.max() + 1), self.readings[mark]
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        for code, bound in self.bounds.items():
            readings = _readings(bound.number)
            if (is_sure or self.example or np.isnan(lowest)) and (mark in readings or len(readings) > 1):
                value = readings["." if np.isnan(lowest) and not is_sure and "." in readings else mark]
            else:
                end = np.arcsinh(highest if bound.is_lower else lowest)
                value = min(readings.values(), key=lambda reading: abs(np.arcsinh(reading) - end))
            if bound.inclusive:
                value = float(np.nextafter(value, -np.inf if bound.is_lower else np.inf))
            (found.above if bound.is_lower else found.below)[code] = value
        found.marked[self.suppressed] = True
        return Withheld(
            (found.marked | np.isfinite(found.below))[self.codes], found.below[self.codes], found.above[self.codes]
        )


def read_numbers(cells: pa.Array, missing: Collection[str] = (), zero: Collection[str] = ()) -> NumberColumn | None:
    """None if the column is text. `cells` are trimmed, and null where empty."""
    folded = [{mark.casefold() for mark in marks} for marks in (missing, zero)]
    return (None if missing or zero else _read_plain(cells)) or _read_dressed(cells, *folded)


def _read_plain(cells: pa.Array) -> NumberColumn | None:
    """The usual case, at the speed of Arrow's parser."""
    try:
        cells[:SAMPLED_CELLS].cast(pa.float64())
        values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    if np.isnan(values).sum() > cells.null_count:
        return None
    if not pc.any(pc.match_substring(cells, ".")).as_py():
        return NumberColumn({".": values, ",": values})
    could_be_grouped = pc.all(pc.match_substring_regex(cells[:SAMPLED_CELLS], _GRAMMAR[","]), min_count=0).as_py()
    return None if could_be_grouped else NumberColumn({".": values}, example=".")


def _read_dressed(cells: pa.Array, missing: set[str], zero: set[str]) -> NumberColumn | None:
    coded = cells.fill_null("").dictionary_encode()
    codes, texts = coded.indices.to_numpy(), coded.dictionary.to_pylist()
    counts = np.bincount(codes, minlength=len(texts))
    is_bare = _matches(coded.dictionary, _BARE)
    if listed := missing | zero:
        is_bare &= np.array([text.casefold() not in listed for text in texts], dtype=bool)
    if not is_bare.any() and len(texts) > SAMPLED_CELLS and not any(map(_undress, texts[:SAMPLED_CELLS])):
        return None

    column, bottom_codes = NumberColumn({}, codes=codes), _bottom_codes(texts, is_bare)
    bare: list[str | None] = list(texts)
    is_number, has_unit = is_bare.copy(), np.zeros(len(texts), dtype=bool)
    for index in np.flatnonzero(~is_bare).tolist():
        text, bare[index] = texts[index], None
        folded = text.casefold()
        column.minus_last += [text] if folded not in listed and _MINUS_LAST.fullmatch(text) else []
        if folded in zero:
            bare[index], is_number[index], column.zeros[text] = "0", True, int(counts[index])
        elif folded in missing or is_gap(text) or folded.lstrip("+-") in ("inf", "infinity"):
            column.marks[text] = int(counts[index])
            column.suppressed += [index] if is_suppressed(text) else []
        elif (bound := bottom_codes.get(text) or read_bound(text)) and _readings(bound.number):
            column.marks[text], column.bounds[index] = int(counts[index]), bound
        elif dressed := _undress(text):
            bare[index], unit, flagged = dressed
            is_number[index], has_unit[index] = True, bool(unit)
            column.units |= {unit} - {""}
            column.flagged += flagged * int(counts[index])
        else:
            column.strays.append(text)
    column.marks.pop("", None)

    numbers = pa.array(bare, pa.string())
    fits = {mark: _matches(numbers, grammar) for mark, grammar in _GRAMMAR.items()}
    readable = fits["."] | fits[","]
    column.strays += [texts[index] for index in np.flatnonzero(is_number & ~readable)]
    strays = set(column.strays)
    stray_cells = sum(count for text, count in zip(texts, counts, strict=True) if text in strays) if strays else 0
    # Brackets mean a negative to an accountant and a doubtful figure to a statistician, but a number to both.
    bracketed = any(re.fullmatch(r"\([\d.,]+\)", text) for text in column.strays[:1])
    if (
        column.strays
        and not bracketed
        and readable.sum() <= len(column.strays)
        and counts[readable].sum() <= stray_cells
    ):
        return None
    # Letters alone are categories, and so are bounds on both sides, such as "under 65" and "65+".
    sides = {bound.is_lower for bound in column.bounds.values()}
    if not readable.any() and (len(sides) == 2 or any(mark.isalpha() and len(mark) == 1 for mark in column.marks)):
        return None
    for mark, other in (".,", ",."):
        if fits[mark][readable].all():
            plain = pc.replace_substring(pc.replace_substring(numbers, other, ""), mark, ".")
            values = pc.if_else(readable, plain, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
            column.readings[mark] = values[codes]
    if not column.readings:
        rarer = min(fits, key=lambda mark: counts[fits[mark]].sum())
        column.strays += [texts[index] for index in np.flatnonzero(fits[rarer] & ~(fits["."] & fits[","]))]
    elif "%" in column.units or len(column.units) > 1:
        # Beside 12%, a bare 0.12 may be the same quantity or a hundredth of it.
        odd = readable & ~has_unit & _matches(numbers, "[1-9]") if len(column.units) == 1 else has_unit
        column.strays += [texts[index] for index in np.flatnonzero(odd)]

    has_mark = _matches(numbers, "[.,]")
    if has_mark.any():
        column.example = texts[int(has_mark.argmax())]
        column.has_commas = bool(_matches(numbers, ",").any())
        column.looks_grouped = _looks_grouped(numbers, has_mark, readable, column.units)
    return column


def _matches(texts: pa.Array, pattern: str) -> Bools:
    return pc.match_substring_regex(texts, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _undress(text: str) -> tuple[str, str, bool] | None:
    """The bare number, its unit, and whether a footnote flag followed it."""
    found = _DRESSED.fullmatch(_NO_CENTS.sub("", text.translate(_PLAIN_CHARACTERS))) if len(text) < 60 else None
    if found is None:
        return None
    number = found["sign"] + found["inner_sign"] + found["last_sign"] + re.sub(r"[\s'\u2019]", "", found["number"])
    return number, found["before"] or found["after"] or "", bool(found["flag"])


def _readings(number: str) -> dict[str, float]:
    return {
        mark: float(number.replace(other, "").replace(mark, "."))
        for mark, other in (".,", ",.")
        if re.match(_GRAMMAR[mark], number)
    }


def _bottom_codes(texts: list[str], is_bare: Bools) -> dict[str, Bound]:
    """The Census Bureau writes `2,500-` for 2,500 or less, and an accountant for minus 2,500. A code is one number,
    or two over the years, that is lower than nearly all the others."""
    dressed = [texts[index] for index in np.flatnonzero(~is_bare)]
    coded = {text: found["number"] for text in dressed if (found := _MINUS_LAST.fullmatch(text))}
    if not 0 < len(coded) <= MOST_BOTTOM_CODES:
        return {}
    numbers = [texts[index] for index in np.flatnonzero(is_bare)]
    numbers += [parts[0] for text in dressed if text not in coded and (parts := _undress(text))]
    others = [max(values.values()) for number in numbers if (values := _readings(number))]
    if 0 < len(others) < FEWEST_ABOVE_A_CODE or min(others, default=0) < 0:
        return {}
    low = np.quantile(others, 0.05, method="higher") if others else np.inf
    are_low = all(min(_readings(number).values(), default=np.inf) <= low for number in coded.values())
    return {text: Bound(number, is_lower=False, inclusive=True) for text, number in coded.items()} if are_low else {}


def _looks_grouped(numbers: pa.Array, has_mark: Bools, readable: Bools, units: set[str]) -> bool:
    """Where every mark stands before three digits: is there a sign that it groups thousands?

    Money does not have three decimals. And a format that keeps the last zero of 1,230 as a decimal would not write
    950 with no decimals.
    """
    mixed = (readable & ~has_mark & _matches(numbers, "[1-9]")).any() and _matches(numbers, r"[.,]\d\d0$").any()
    return bool(mixed or units - {"%"})
