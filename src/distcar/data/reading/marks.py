"""What publishers write in place of a number, and in place of an area's name."""

import re
from typing import NamedTuple

# Missing in any column. The rest are missing only among numbers: "None" and "X" are fine categories.
MISSING_ANYWHERE = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N", ".", ".."})

# Some publishers mean zero by these.
DASHES = frozenset({"-", "--", "\u2013", "\u2014"})
MISSING = frozenset(mark.casefold() for mark in MISSING_ANYWHERE) | {
    *DASHES,
    *("...", "....", "\u2026", ":", "?", "/", "\u00b7", "x", "f", "n", "n.a.", "n.a", "n.d.", "nd", "none", "#na"),
    *("[x]", "[z]", "[u]", "[w]", "(x)", "(na)", "missing", "unknown", "no data", "unreliable", "not reported"),
    *("not available", "data not available", "not applicable"),
    *("#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
}
SUPPRESSED = frozenset(
    {*("*" * count for count in range(1, 6)), "#", "!", "~", "c", "[c]", "(c)", "s", "[s]", "(s)", "(d)"}
    | {"suppressed", "confidential", "withheld"}
)
# Eurostat's letters for a break in the series, an estimate, a provisional figure and so on, but not billion or crore.
_FLAG_LETTERS = "bcdefinprsuz"
FOOTNOTE_FLAG = (
    r"\s*([*†‡¹²³⁴⁵⁶⁷⁸⁹ᵉᵖʳᴱ]+|\[([a-z]|(note\s?)?\d\d?)\]|\(([a-z]|\d\d?|Unreliable)\)|[Eepr])"
    rf"|\s+(?!bn|cr)[{_FLAG_LETTERS}]{{1,4}}"
)

TOTAL = re.compile(
    r"(grand |overall |sub-? ?|national |state |regional )?totals?( g[ée]n[ée]ral| geral| nacional)?:?|sum|all"
    r"|all (areas|counties|states|regions|districts)|insgesamt|gesamt|zusammen|summe|ensemble|totale|totaal|totalt"
    r"|i alt|og[óo][łl]em|razem|celkem|yhteensä|итого|всего|合計|総数|总计|合计",
    re.IGNORECASE,
)

_FLAGGED_GAP = re.compile(r":\s*(?P<flags>[a-z@]{1,4})", re.IGNORECASE)
_AMOUNT = r"[£$€]?\s*(?P<number>-?(\d[\d.,]*|\.\d+))\s*%?"
# How a bound is written, whether the value is above it, and whether it may equal it.
_BOUNDS = [
    (re.compile(pattern.format(_AMOUNT), re.IGNORECASE), is_lower, inclusive)
    for pattern, is_lower, inclusive in (
        (r"(<=|\u2264|up to|at most)\s*{}", False, True),
        (r"(<|under|below|less than|fewer than|unter|weniger als|moins de|menos de)\s*{}", False, False),
        (r"{}\s*(or|and|und|oder|et|ou|y|o) (less|fewer|under|below|earlier|weniger|moins|menos)", False, True),
        (r"(>=|\u2265|at least)\s*{}", True, True),
        (r"(>|over|above|more than|greater than|über|mehr als|plus de|más de|mais de)\s*{}", True, False),
        (
            r"{}\s*(\+|(or|and|und|oder|et|ou|y|o|e) (more|over|above|greater|later|mehr|älter|plus|más|mais))",
            True,
            True,
        ),
    )
]


class Bound(NamedTuple):
    """A cell such as `<5` or `250,000+`. The value is above a lower bound, and below any other."""

    number: str
    is_lower: bool
    inclusive: bool


def read_bound(cell: str) -> Bound | None:
    for pattern, is_lower, inclusive in _BOUNDS if len(cell) < 40 else ():
        if found := pattern.fullmatch(cell):
            return Bound(found["number"], is_lower, inclusive)
    return None


def is_suppressed(cell: str) -> bool:
    flagged = _FLAGGED_GAP.fullmatch(cell)
    return cell.casefold() in SUPPRESSED or (flagged is not None and "c" in flagged["flags"].lower())


def is_gap(cell: str) -> bool:
    """Whether the cell says that a number is missing or suppressed."""
    return cell.casefold() in MISSING or cell.casefold() in SUPPRESSED or bool(_FLAGGED_GAP.fullmatch(cell))


def is_mark(cell: str) -> bool:
    return is_gap(cell) or read_bound(cell) is not None
