"""Rows that are the sum of other rows, found by arithmetic alone.

Among thousands of counts some add up by chance, so each sum comes with the chance of that. Sums are believed if that
chance is tiny, or if together they account for most of the table.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from distcar.arrays import Floats, Ints

FEWEST_ROWS = 5
# A sum of a few small counts matches another count far too often.
SMALLEST_MEAN_PART = 10
# Separately rounded estimates, and totals that take in a few suppressed cells, are this near to the sum.
NEARLY = 0.005
MOST_HIDDEN = 0.2
LARGEST_PART = 0.98
MOST_OF_THE_TABLE = 0.7
UNLIKELY = 1e-3
VERY_UNLIKELY = 1e-5
# For one sum that no other supports.
ALL_BUT_IMPOSSIBLE = 1e-7
MOST_DECIMALS = 6


class Amount(NamedTuple):
    """A column that could be added up, with 0 for a gap. `step` is the unit that its values are rounded to."""

    values: Floats
    step: float


def amounts_among(columns: Iterable[Floats]) -> list[Amount]:
    """The columns that are never negative and have many values, leaving out any multiple of an earlier one."""
    found: list[Amount] = []
    for column in columns:
        values = np.nan_to_num(column)
        if len(values) < FEWEST_ROWS or values.min() < 0 or len(pd.unique(values[:2000])) < min(len(values) / 2, 50):
            continue
        shares = values[:200] / values.sum()
        if not any(np.allclose(shares, other[:200] / other.sum(), rtol=1e-3, atol=0) for other, _ in found):
            found.append(Amount(values, _step(values)))
    return found


def sums_of_runs(amounts: Sequence[Amount]) -> tuple[list[int], list[int]]:
    """The rows that are the sum of those just after them, or just before: surely so, and probably so."""
    if not amounts:
        return [], []
    rows = len(amounts[0].values)
    backwards = [Amount(values[::-1], step) for values, step in amounts]
    sure, likely = _leading_sums(amounts)
    sure_last, likely_last = ([rows - 1 - row for row in found] for found in _leading_sums(backwards))
    return sure or sure_last, likely + likely_last


def sums_of_groups(amounts: Sequence[Amount], groups: Ints) -> tuple[list[int], list[int]]:
    """The rows that are the sum of the rest of their group: those that are surely so, and those that nearly are."""
    sizes = np.bincount(groups)
    sure: set[int] = set()
    nearly: set[int] = set()
    exact: dict[int, list[float]] = defaultdict(list)
    for values, step in amounts:
        top = np.zeros(len(sizes))
        np.maximum.at(top, groups, values)
        miss = np.abs(np.bincount(groups, values) - 2 * top)
        close = (sizes > 2) & (miss <= NEARLY * top) & (top >= SMALLEST_MEAN_PART * step * np.sqrt(sizes))
        # Two giants of a size are not a total and its parts.
        close &= (np.bincount(groups, values > 0) > 2) & (np.bincount(groups, values > LARGEST_PART * top[groups]) == 1)
        rows = np.flatnonzero(close[groups] & (values == top[groups]))
        chances = (2 * miss + step)[groups[rows]] / values[rows]
        for row, chance in zip(
            rows[miss[groups[rows]] <= step].tolist(), chances[miss[groups[rows]] <= step], strict=True
        ):
            exact[row].append(chance)
        if sizes[close].sum() >= MOST_OF_THE_TABLE * len(groups):
            limit = UNLIKELY if (miss[close] <= step).all() else VERY_UNLIKELY
            (sure if np.log(chances).sum() < np.log(limit) else nearly).update(rows.tolist())
            sure.update(_twins(values, groups, sizes, rows))
    sure.update(
        row for row, each in exact.items() if _chance_of_all(each, len(sizes), len(amounts)) < ALL_BUT_IMPOSSIBLE
    )
    return sorted(sure), sorted(nearly - sure)


def sums_of_the_largest(amounts: Sequence[Amount]) -> tuple[list[int], list[int]]:
    """Regions that are scattered among their areas, as in a table sorted by name: the few largest rows, if they add up
    to the rest. Where the nation is there too, it, they and the rest are a third each."""
    for values, _ in amounts:
        order = np.argsort(-values, kind="stable")
        share = 2 / 3 if abs(3 * values[order[0]] - values.sum()) < NEARLY * values.sum() else 1 / 2
        largest = order[: 1 + np.abs(np.cumsum(values[order]) - share * values.sum()).argmin()]
        if not 1 < len(largest) <= len(values) / FEWEST_ROWS:
            continue
        chances = [
            max(step, 2 * slack) / column[largest].min()
            for column, step in amounts
            if abs(column[largest].sum() - share * column.sum()) <= (slack := _slack(step)) < column[largest].min()
        ]
        if _chance_of_all(chances, 1, len(amounts)) < ALL_BUT_IMPOSSIBLE:
            return sorted(largest.tolist()), []
        if chances and math.prod(chances) * len(amounts) < UNLIKELY / 10:
            return [], sorted(largest.tolist())
    return [], []


def sums_with_hidden_parts(columns: Iterable[Floats]) -> list[int]:
    """A first or last row that is a little more than the rest together, in a column with suppressed cells."""
    return [
        row
        for values in columns
        for row in (0, len(values) - 1)
        if np.isnan(values).any() and (values > 0).sum() > 2 * FEWEST_ROWS and not (values < 0).any()
        if 0 < (rest := np.nansum(values) - values[row]) <= values[row] <= (1 + MOST_HIDDEN) * rest
    ]


def _chance_of_all(chances: list[float], tries: int, columns: int) -> float:
    """That a sum holds in so many of the columns. One column alone proves nothing."""
    return tries * math.comb(columns, len(chances)) * math.prod(chances) if len(chances) > 1 else 1.0


def _step(values: Floats) -> float:
    for decimals in range(MOST_DECIMALS):
        scaled = values * 10**decimals
        if scaled.max() < 2**53 and np.allclose(scaled, np.round(scaled), rtol=1e-12, atol=1e-9):
            return float(np.gcd.reduce(np.round(scaled).astype(np.int64))) / 10**decimals
    return max(10.0**-MOST_DECIMALS, 1e-12 * values.sum())


def _leading_sums(amounts: Sequence[Amount]) -> tuple[list[int], list[int]]:
    rows, found = len(amounts[0].values), set[int]()
    agreeing: dict[tuple[int, int], list[Amount]] = defaultdict(list)
    for amount in amounts:
        runs, reached = [], 0
        for total, end in _runs(amount):
            agreeing[total, end].append(amount)
            if total >= reached:
                runs.append((total, end))
                reached = end
        if len(runs) > 1 and sum(end - total for total, end in runs) >= MOST_OF_THE_TABLE * rows:
            chances = np.array([_chance(amount, *run) for run in runs])
            if np.log(np.minimum(chances * rows / len(runs), 1)).sum() < np.log(UNLIKELY):
                found.update(total for total, _ in runs)
    alone = [
        (run[0], _chance_of_all([_chance(amount, *run) for amount in each], rows, len(amounts)))
        for run, each in agreeing.items()
        if len(each) > 1 and math.prod(amount.step / amount.values[run[0]] for amount in each) * rows < UNLIKELY
    ]
    found.update(total for total, chance in alone if chance < ALL_BUT_IMPOSSIBLE)
    return sorted(found), [total for total, chance in alone if chance < UNLIKELY / 10]


def _slack(step: float) -> float:
    """Whole numbers add up exactly. Decimals were each rounded."""
    return step * (0.25 if step >= 1 else 2.5)


def _runs(amount: Amount) -> Iterator[tuple[int, int]]:
    """Each row that equals the sum of the rows after it, and where those end."""
    values, step = amount
    running = np.cumsum(values)
    last = np.minimum(np.searchsorted(running, running + values - _slack(step)), len(values) - 1)
    parts = last - np.arange(len(values))
    adds_up = (np.abs(running[last] - running - values) <= _slack(step)) & (parts > 1) & (values[last] < values)
    adds_up &= (values >= SMALLEST_MEAN_PART * step * np.sqrt(np.abs(parts))) & (np.roll(values, -1) != values[last])
    return zip(np.flatnonzero(adds_up).tolist(), (last[adds_up] + 1).tolist(), strict=True)


def _chance(amount: Amount, total: int, end: int) -> float:
    """That some run would add up to this row. It goes by the run's own unit: prices are mostly round, but not all."""
    unit = _step(amount.values[total : min(end, total + 20)])
    return float((end - total - 1) * max(unit, 2 * _slack(amount.step)) / amount.values[total])


def _twins(values: Floats, groups: Ints, sizes: Ints, totals: Ints) -> list[int]:
    """A region of one area, such as the District of Columbia, repeats it. The total stands where the others do."""
    if len(totals) < 3:
        return []
    first = np.unique(groups, return_index=True)[1]
    leads = np.isin(totals, first).mean() > 0.5
    paired = np.flatnonzero(sizes[groups] == 2)
    pairs = paired[np.argsort(groups[paired], kind="stable")].reshape(-1, 2)
    return pairs[(values[pairs[:, 0]] == values[pairs[:, 1]]) & (values[pairs[:, 0]] > 0), 0 if leads else 1].tolist()
