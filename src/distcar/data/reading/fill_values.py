"""Numbers that stand for "no value", such as -999.9 or 1e20.

A number is taken for one only if it both looks the part and lies far outside the rest of its column, so that a real
-99 among net migrations from -300 to 400 stays.
"""

import math
import re
from collections.abc import Iterable

import numpy as np

from distcar.arrays import Bools, Floats

# The Census Bureau has six codes.
MOST_CODES = 8
FEWEST_OTHERS = 5
# A city's rate of most diseases is within this factor of the rate elsewhere.
MOST_TIMES_THE_RATE = 2.5
# Single precision, in which grids are stored, turns -999.9 into -999.9000244.
SINGLE_PRECISION = 2.0**-23
_LIMITS_OF_INTEGERS = frozenset(2.0**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (0, 1, 2))


def fill_values(values: Floats) -> list[float]:
    """The column's fill values. Several may be in use, at either end."""
    known = values[np.isfinite(values)]
    if len(known) == 0 or all(math.isinf(_gap_needed(end)) for end in (known.min(), known.max())):
        return []
    distinct = np.unique(known)
    low = _count_codes(distinct)
    high = len(distinct) - _count_codes(distinct[low:][::-1])
    rest = known[(known >= distinct[low]) & (known <= distinct[high - 1])] if low < high else known[:0]
    return [float(code) for code in (*distinct[:low], *distinct[high:]) if _is_far(code, rest, (known == code).sum())]


def is_borne_out(code: float, values: Floats, others: Iterable[Floats]) -> bool:
    """Whether a high value is in proportion to another column, as a city's 999 cases are to its population."""
    rows = values == code
    if code <= 0 or rows.sum() != 1:
        return False
    for sizes in others:
        size, rest = sizes[rows][0], ~rows & (values >= 0) & (values < code) & (sizes > 0)
        # A row that has a fill value in every column bears out nothing.
        if rest.sum() < 2 * FEWEST_OTHERS or not size > sizes[rest].max() or not math.isinf(_gap_needed(size)):
            continue
        expected = size * values[rest].sum() / sizes[rest].sum()
        if not expected / MOST_TIMES_THE_RATE < code < expected * MOST_TIMES_THE_RATE:
            continue
        if np.ptp(sizes[rest]) and np.ptp(values[rest]) and np.corrcoef(values[rest], sizes[rest])[0, 1] > 0.5:
            return True
    return False


def among(values: Floats, listed: Iterable[float]) -> Bools:
    """Which values are listed, in whatever precision they were stored."""
    found = np.zeros(len(values), dtype=bool)
    for number in listed:
        if number.is_integer() and abs(number) < 2**53:
            found |= (values == number) | (values == float(np.float32(number)))
        else:
            found |= np.abs(values - number) <= 4 * SINGLE_PRECISION * abs(number)
    return found


def spelled(value: float) -> str:
    """The shortest spelling by which `among` finds the value."""
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.7g}"


def _count_codes(ordered: Floats) -> int:
    ends = ordered[:MOST_CODES]
    return next((place for place, value in enumerate(ends) if math.isinf(_gap_needed(value))), len(ends))


def _gap_needed(value: float) -> float:
    """How many times the range of the other values must part this one from them. Infinite if it is like any number."""
    size = abs(value)
    if size >= 1e19 or size in _LIMITS_OF_INTEGERS:
        return 1.0 if size < 1e19 else 1e3
    if value in (-1, -9, 255):
        return 10.0
    # Seven digits, as below, would round these up to a power of ten.
    if re.fullmatch(r"9{7,}[5-9]", f"{size:.15g}".replace(".", "")):
        return 1.0
    mantissa, exponent = f"{size:.6e}".split("e")
    digits = mantissa.replace(".", "").rstrip("0")
    # Such as -999.25, and the limit of an integer type after a grid's scale was applied.
    if value <= -99 and (digits.startswith("999") or digits in ("32767", "32768")):
        return 1.0
    if digits == "1" and size >= (1e3 if value < 0 else 1e9):
        return 10.0
    # 0.99 and 99,000 are ordinary numbers; -9.99e8 is not.
    if size < 9 or len(digits) <= int(exponent) < 7:
        return math.inf
    if re.fullmatch(r"99+|999+[5-8]", digits):
        return 3.0 if 0 < value < 100 else 1.0
    if re.fullmatch(r"(\d)\1{5}\d|(\d)\2{3,}|666|777|888", digits) or value in (-77, -88, -97, -98, -997, -998):
        return 1.0 if value < 0 else 3.0
    return 3.0 if value in (997, 998) else math.inf


def _is_far(code: float, rest: Floats, count: int) -> bool:
    if len(rest) == 0:
        return code <= -999 or code >= 1e19
    lowest, highest = rest.min(), rest.max()
    # The sign alone sets -999 apart from incomes, or from heights of -80 to 4,000.
    if code < 0 and (_gap_needed(code) == 1 or code <= -1e9):
        if (lowest > code / 10 and code <= -666) or (lowest >= 0 and len(rest) >= FEWEST_OTHERS):
            return True
    # But -1 may be a temperature, or a step on a scale. One alone may be a slip, which a count or an error must refuse.
    elif code in (-1, -9) and lowest >= 0 and len(np.unique(rest)) > 2 * FEWEST_OTHERS:
        return bool((count > 1 or code == -9) and lowest - code > max(2, 2 * (np.quantile(rest, 0.1) - lowest)))
    if (len(rest) < FEWEST_OTHERS or lowest == highest) and abs(code) < 1e19:
        return False
    # A real 99.9 may stand out once, but hardly again and again.
    needed = 1.0 if _gap_needed(code) == 3 and count > 2 else _gap_needed(code)
    # A longitude of -99 may be far from a town's, but it is of their size.
    return bool(max(lowest - code, code - highest) > max(needed * (highest - lowest), abs(code) / 4))
