"""Numbers as a reader wants them."""

import math
from typing import Any

import numpy as np
import pandas as pd


def number(value: float, digits: int = 3) -> str:
    """At least `digits` significant figures, with thousands marked, and an exponent only at the extremes."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else f"{'-' * (value < 0)}∞"
    if value == 0:
        return "0"
    magnitude = math.floor(math.log10(abs(value)))
    if not -6 <= magnitude < 12:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(0, digits - 1 - magnitude)}f}"


def short(value: float, digits: int = 3) -> str:
    """The same without trailing zeros, for ticks and settings."""
    text = number(value, digits)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def percent(share: float) -> str:
    return f"{short(100 * share, 4)}%"


def interval(estimate: float, lower: float, upper: float) -> str:
    """An effect and its interval, with enough decimals to show the interval's width to two figures."""
    width = upper - lower
    if not (math.isfinite(width) and width > 0 and max(upper, -lower) < 1e4 and abs(estimate) > 0.01):
        return f"{number(estimate)} ({number(lower)} to {number(upper)})"
    decimals = min(max(1 - math.floor(math.log10(width)), 2), 12)
    return f"{estimate:.{decimals}f} ({lower:.{decimals}f} to {upper:.{decimals}f})"


def with_interval(value: float, lower: float, upper: float, level: float, least_digits: int = 0) -> str:
    """With enough digits to tell the ends apart."""
    needed = np.ceil(-np.log10(max(upper - lower, 1e-12))) + 1 if np.isfinite(upper) else 0
    digits = int(np.clip(needed, least_digits, 12))
    return f"{value:,.{digits}f} ({100 * level:g}% interval {lower:,.{digits}f} to {upper:,.{digits}f})"


def probability(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def cell(value: Any) -> str:
    """Any value of a table or of the settings."""
    if isinstance(value, list | tuple):
        return ", ".join(cell(item) for item in value)
    if isinstance(value, dict):
        return "; ".join(f"{key}: {cell(item)}" for key, item in value.items())
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return short(float(value), 4) if isinstance(value, float | np.floating) else str(value)


def listing(names: list[str]) -> str:
    """a, b and c."""
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else "".join(names)
