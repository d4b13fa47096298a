"""The periods of a panel: their order, and how far apart they are."""

from collections import Counter
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from distcar.arrays import Floats, Ints
from distcar.data.names import counted
from distcar.data.reading.calendar import Stretch, readings
from distcar.data.reading.ids import Ids
from distcar.errors import InputError, some_of
from distcar.notes import Caution

# Where every label can be read in several ways, the first of these is taken.
_KINDS = (
    "split years",
    "half-years",
    "quarters",
    "bare halves",
    "bare quarters",
    "months",
    "years",
    "weeks",
    "epidemiological weeks",
    "dates",
    "day first",
    "month first",
    "months of one year",
    "numbers",
)
_DATES = ("dates", "day first", "month first")
_EXAMPLES = "2018, 2018/19, 2016-2018, 2018Q3, 2018-03, 2018-W09 or 2018-03-31"


@dataclass(frozen=True, eq=False)
class Periods:
    """`names` are the distinct labels in time order, and `of_row` indexes them.

    `times` are their positions in units of the usual step, from 0, so that gaps and uneven steps show.
    """

    column: str
    names: Ids
    times: Floats
    of_row: Ints

    def __len__(self) -> int:
        return len(self.names)

    @property
    def are_even(self) -> bool:
        return bool(np.allclose(np.diff(self.times), 1))

    def as_column(self, *, as_text: bool) -> Floats | pd.Categorical:
        """Years stay numbers, so that a model can be given a straight trend in them."""
        if as_text or not all(name.isascii() and name.isdecimal() and len(name) < 5 for name in self.names):
            return pd.Categorical.from_codes(self.of_row, self.names)
        return self.names.astype(float)[self.of_row]


def read_periods(labels: Ids, column: str, source: str, notes: list[str]) -> Periods:
    """From each row's label. Labels that mean the same period, such as 2018Q3 and Q3 2018, are one."""
    where = f"'{column}' in {source}"
    if len(blank := np.flatnonzero(labels == "")):
        raise InputError(
            f"The period {where} is empty in {counted(len(blank), 'row')} (data row {some_of(blank + 1)}). "
            "Give every row a period, or remove those rows."
        )
    spelled, spellings = pd.factorize(labels)
    kind, stretches = _read_all(spellings, where)
    distinct, first, merged = np.unique(stretches, axis=0, return_index=True, return_inverse=True)
    names = np.array([name.removesuffix(" 00:00:00") for name in spellings[first]], dtype=object)
    _check_overlaps(distinct, names, where, notes)
    return Periods(column, names, _times(kind, distinct), merged.reshape(-1)[spelled])


def _read_all(labels: Ids, where: str) -> tuple[str, Floats]:
    """The kind of the labels, and the first and last unit of each."""
    each: list[dict[str, Stretch]] = [readings(label) for label in labels]
    counts = Counter(kind for one in each for kind in one)
    ranked = [kind for kind in dict.fromkeys([*_KINDS, *counts]) if kind in counts]
    shared = {kind: np.array([one[kind] for one in each], dtype=float) for kind in ranked if counts[kind] == len(each)}
    if not shared:
        usual = max(ranked, key=counts.__getitem__, default="")
        odd = some_of(repr(label[:40]) for label, one in zip(labels, each, strict=True) if usual not in one)
        like = next((f"like '{label}'" for label, one in zip(labels, each, strict=True) if usual in one), "a period")
        raise InputError(
            f"The period {where} has {odd}, which is not {like}. Write all periods in one way, such as {_EXAMPLES}, "
            "and remove any rows of totals."
        )
    kind = _choose(shared, labels, where)
    return kind, shared[kind]


def _choose(shared: dict[str, Floats], labels: Ids, where: str) -> str:
    def is_even(kind: str) -> bool:
        return bool(np.allclose(np.diff(_times(kind, np.unique(shared[kind], axis=0))), 1))

    # 2001-03, 2004-06 are spans of three years, and not two months.
    if "years" in shared and "split years" not in shared and len(set(np.ptp(shared["years"], axis=1))) == 1:
        return "years"
    if "weeks" in shared and "epidemiological weeks" in shared and not is_even("weeks"):
        shared = {kind: own for kind, own in shared.items() if kind != "weeks" or not is_even("epidemiological weeks")}
    if "day first" not in shared or "month first" not in shared:
        return next(iter(shared))
    kinds = ["day first", "month first"]
    placed = [np.unique(shared[kind], axis=0, return_inverse=True) for kind in kinds]
    times = [_times(kind, distinct)[of_label] for kind, (distinct, of_label) in zip(kinds, placed, strict=True)]
    if np.allclose(times[0], times[1]):
        return kinds[0]
    for settles in (is_even, lambda kind: _months(np.unique(shared[kind][:, 0])) is not None):
        if len(fitting := [kind for kind in kinds if settles(kind)]) == 1:
            return fitting[0]
    raise InputError(
        f"The dates of {where} ({some_of(labels, 3)}) could have the day or the month first, and it matters which. "
        "Write them as year-month-day, such as 2018-03-31."
    )


def _times(kind: str, stretches: Floats) -> Floats:
    """From distinct stretches in order. The usual step is the commonest, and of those the shortest."""
    positions = stretches.mean(axis=1)
    if kind in _DATES and (months := _months(positions)) is not None:
        positions = months
    if len(positions) == 1:
        return np.zeros(1)
    steps = np.diff(positions)
    _, size, counts = np.unique(np.round(steps / steps.min(), 1), return_inverse=True, return_counts=True)
    times = (positions - positions[0]) / steps[size == counts.argmax()].mean()
    # Months written as 2018.083 are rounded, and are even all the same.
    return np.round(times) if np.abs(times - np.round(times)).max() < 0.02 else times


def _months(days: Floats) -> Floats | None:
    """Dates that each stand for a month, a quarter or a year, counted in months: those are not all of one length."""
    dates = [date.fromordinal(int(day)) for day in days]
    months = np.array([12 * one.year + one.month for one in dates], dtype=float)
    same_day = np.ptp([one.day for one in dates]) <= 3
    return months if same_day and (np.diff(months) > 0).all() else None


def _check_overlaps(stretches: Floats, names: Ids, where: str, notes: list[str]) -> None:
    first, last = stretches.T
    if len(nested := np.flatnonzero((first[1:] == first[:-1]) | (last[1:] <= last[:-1]))):
        raise InputError(
            f"The periods {names[nested[0]]} and {names[nested[0] + 1]} of {where} lie one within the other, so the "
            "same cases would be counted twice. Keep periods of one length."
        )
    if len(shared := np.flatnonzero(first[1:] <= last[:-1])):
        notes.append(
            Caution(
                f"Periods of {where} overlap, as {names[shared[0]]} and {names[shared[0] + 1]} do. Their rows are "
                "taken as separate evidence, so intervals are too narrow. Keep periods that do not overlap."
            )
        )
