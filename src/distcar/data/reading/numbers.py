"""One column of text as numbers, under each decimal mark that could be meant."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcar.arrays import Bools, Floats
from distcar.data.reading.marks import BOUND, MISSING, SUPPRESSED

SAMPLED_CELLS = 200

_EXPONENT = r"([eE][+-]?\d+)?"
_GRAMMAR = {
    ".": rf"^[+-]?((\d+|[1-9]\d{{0,2}}(,\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})(\.\d*)?|\.\d+){_EXPONENT}$",
    ",": rf"^[+-]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d+)?|,\d+){_EXPONENT}$",
}
_BARE = rf"^[+-]?[\d.,]*\d\.?{_EXPONENT}$"
_CURRENCY = r"[£$€¥₹]|US\$|R\$|kr\.?|GBP|USD|EUR|CHF"
# Minus signs, and the full-width forms of East Asian keyboards.
_PLAIN_CHARACTERS = {0x2212: "-", 0x2013: "-", **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}}
_DRESSED = re.compile(
    rf"""'?(?P<sign>[+-]?)\s*(?P<before>{_CURRENCY})?\s*(?P<inner_sign>[+-]?)
    (?P<number>[0-9]{{1,3}}([\s'\u2019][0-9]{{3}})+([.,][0-9]+)?|[0-9.,]*[0-9]\.?{_EXPONENT})
    (?P<last_sign>-?)\s*(?P<after>%|{_CURRENCY})?
    \s*(?P<flag>[*†‡]+|\[[a-z]\]|\[note\s?\d+\]|\(Unreliable\))?""",
    re.VERBOSE,
)


@dataclass
class NumberColumn:
    """What a column's cells could mean. `readings` has the values under each decimal mark that fits every cell.

    `strays` are the cells that are neither numbers nor known marks; `marks` counts the known ones.
    """

    readings: dict[str, Floats]
    example: str = ""
    has_commas: bool = False
    looks_grouped: bool = False
    strays: list[str] = field(default_factory=list)
    marks: dict[str, int] = field(default_factory=dict)
    units: set[str] = field(default_factory=set)
    flagged: int = 0
    suppressed: Bools | None = None
    below: Floats | None = None

    @property
    def is_ambiguous(self) -> bool:
        return len(self.readings) == 2 and bool(self.example)


def read_numbers(cells: pa.Array, missing: Collection[str]) -> NumberColumn | None:
    """None if the column is text. `cells` are trimmed, and null where empty."""
    return (None if missing else _read_plain(cells)) or _read_dressed(cells, {mark.casefold() for mark in missing})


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


def _read_dressed(cells: pa.Array, missing: set[str]) -> NumberColumn | None:
    coded = cells.fill_null("").dictionary_encode()
    codes, texts = coded.indices.to_numpy(), coded.dictionary.to_pylist()
    counts = np.bincount(codes, minlength=len(texts))
    is_bare = _matches(coded.dictionary, _BARE)
    if missing:
        is_bare &= np.array([text.casefold() not in missing for text in texts], dtype=bool)
    if not is_bare.any() and len(texts) > SAMPLED_CELLS and not any(map(_undress, texts[:SAMPLED_CELLS])):
        return None

    column = NumberColumn({})
    bare: list[str | None] = list(texts)
    suppressed, below = np.zeros(len(texts), dtype=bool), np.full(len(texts), np.nan)
    is_number, has_unit = is_bare.copy(), np.zeros(len(texts), dtype=bool)
    for index in np.flatnonzero(~is_bare):
        text, bare[index] = texts[index], None
        folded, bound = text.casefold(), BOUND.fullmatch(text)
        if folded in missing or folded in MISSING or folded in SUPPRESSED or bound:
            column.marks[text] = int(counts[index])
            below[index] = _upper_bound(bound)
            suppressed[index] = folded in SUPPRESSED or np.isfinite(below[index])
        elif folded.lstrip("+-") in ("inf", "infinity"):
            column.marks[text] = int(counts[index])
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
    if not readable.any() and any(mark.isalpha() and len(mark) == 1 for mark in column.marks):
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
    if suppressed.any():
        column.suppressed, column.below = suppressed[codes], below[codes]
    return column


def _matches(texts: pa.Array, pattern: str) -> Bools:
    return pc.match_substring_regex(texts, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _undress(text: str) -> tuple[str, str, bool] | None:
    """The bare number, its unit, and whether a footnote flag followed it."""
    found = _DRESSED.fullmatch(text.translate(_PLAIN_CHARACTERS)) if len(text) < 60 else None
    if found is None:
        return None
    number = found["sign"] + found["inner_sign"] + found["last_sign"] + re.sub(r"[\s'\u2019]", "", found["number"])
    return number, found["before"] or found["after"] or "", bool(found["flag"])


def _upper_bound(bound: re.Match[str] | None) -> float:
    """What the value is strictly below."""
    if bound is None or bound["sign"][0] in ">\u2265" or re.search(r"^[1-9]\d*[.,]\d{3}$", bound["number"]):
        return np.nan
    value = float(bound["number"].replace(",", "."))
    return value if bound["sign"] == "<" else float(np.nextafter(value, np.inf))


def _looks_grouped(numbers: pa.Array, has_mark: Bools, readable: Bools, units: set[str]) -> bool:
    """Where every mark stands before three digits: is there a sign that it groups thousands?

    Money does not have three decimals. And a format that keeps the last zero of 1,230 as a decimal would not write
    950 with no decimals.
    """
    mixed = (readable & ~has_mark & _matches(numbers, "[1-9]")).any() and _matches(numbers, r"[.,]\d\d0$").any()
    return bool(mixed or units - {"%"})
