"""What publishers write in place of a number."""

import re

# Missing in any column. The rest are missing only among numbers: "None" and "X" are fine categories.
MISSING_ANYWHERE = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N", ".", ".."})

MISSING = frozenset(mark.casefold() for mark in MISSING_ANYWHERE) | {
    *("...", "\u2026", ":", "-", "--", "\u2013", "\u2014", "?", "x", "n.a.", "n.a", "n.d.", "none", "#na"),
    *("[x]", "[z]", "[u]", "[w]", "(x)", "(na)", "missing", "unknown", "no data", "unreliable"),
    *("not available", "not applicable", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
}
SUPPRESSED = frozenset({"*", "**", "***", "c", "[c]", "(c)", "s", "[s]", "(s)", "(d)", "suppressed", "confidential"})

BOUND = re.compile(r"(?P<sign><=?|\u2264|>=?|\u2265)\s*(?P<number>\d+([.,]\d+)?)")


def is_mark(cell: str) -> bool:
    return cell.casefold() in MISSING or cell.casefold() in SUPPRESSED or bool(BOUND.fullmatch(cell))
