"""Strata that count people twice: totals among them, and age bands that hold others."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from distcar.arrays import Floats
from distcar.data.reading.marks import TOTAL, read_bound
from distcar.data.reading.sums import NEARLY, UNLIKELY

# Above this many labels, only neighbouring ones are tried as the parts of a sum.
MOST_FOR_ANY_SUBSET = 10
MOST_LABELS = 150
OLDEST = 130

# The first and last year of age.
Band = tuple[float, float]

_SUBTOTAL = re.compile(
    r"(.*[\W_])?(sub)?totals?([\W_].*)?|(all|both)([\W_](?!other|else|remaining).*)?|persons|people"
    r"|(ambos|todas?|todos|tous|alle) .*",
    re.IGNORECASE,
)
_AROUND_AN_AGE = re.compile(r"^(aged?|y)[\s_]*|[\s_]*(years?( old)?|yrs?|ans|anos|años|jahre|y)\b", re.IGNORECASE)
_RANGE = re.compile(r"(\d{1,3})\s*(?:[-_\u2013\u2014]|to|à|a|bis)\s*(\d{1,3})")
_OPEN_ENDED = re.compile(r"(?:ge(\d+)|(\d+)[\s_]*(?:plus|(?:and|or|&) older|& over))|lt(\d+)")


def doubled_strata(totals: pd.DataFrame, meet: Callable[[str, str], bool]) -> tuple[list[str], str]:
    """The labels of one column that count people again, and how that is known.

    `totals` has the population and then any cases, by label. `meet` says whether some area has both of two labels,
    with all else the same: where none does, the bands differ between areas and nobody is counted twice.
    """
    labels = [str(label) for label in totals.index]
    if not 1 < len(labels) <= MOST_LABELS:
        return [], ""
    if named := [label for label in labels if TOTAL.fullmatch(label) or _SUBTOTAL.fullmatch(label)]:
        return named, "the labels say"
    bands = {label: band for label in labels if (band := age_band(label))}
    kept = _finest_cover(bands)
    wide: dict[str, str] = {}
    for label, other in itertools.product([label for label in bands if label not in kept], kept):
        if label not in wide and _overlap(bands[label], bands[other]) and meet(label, other):
            wide[label] = other
    if wide:
        return list(wide), "'{}' overlaps '{}'".format(*next(iter(wide.items())))
    for total, parts in _sums(totals.to_numpy(dtype=float)):
        if meet(labels[total], labels[parts[0]]):
            wide.setdefault(
                labels[total], " and ".join(f"'{labels[part]}'" for part in parts[:3]) + " and more" * (len(parts) > 3)
            )
    return list(wide), "'{}' is the sum of {}".format(*next(iter(wide.items()))) if wide else ""


def age_band(label: str) -> Band | None:
    """From a label such as `15-19 years`, `85+`, `under 5` or `Y_GE65`."""
    text = _AROUND_AN_AGE.sub("", label.casefold()).strip()
    if found := _RANGE.fullmatch(text):
        return float(found[1]), float(found[2])
    if found := _OPEN_ENDED.fullmatch(text):
        return (0, float(found[3]) - 1) if found[3] else (float(found[1] or found[2]), math.inf)
    if (bound := read_bound(text)) and bound.number.isdecimal():
        age, beyond = int(bound.number), not bound.inclusive
        return (age + beyond, math.inf) if bound.is_lower else (0, age - beyond)
    return (int(text), int(text)) if text.isdecimal() and len(text) < 4 else None


def _overlap(one: Band, other: Band) -> bool:
    """Bands written 0-5, 5-10 share an end and no people."""
    first, second = sorted((one, other))
    return second[0] < first[1] or first[0] == second[0] or first[1] == second[1]


def _finest_cover(bands: dict[str, Band]) -> list[str]:
    """The bands to keep: those that cover most ages with no overlap, and then the narrowest."""
    best: dict[str, tuple[float, int, list[str]]] = {}
    for label in sorted(bands, key=bands.__getitem__):
        years, count, chain = max(
            (found for last, found in best.items() if not _overlap(bands[last], bands[label])), default=(0.0, 0, [])
        )
        best[label] = years + min(bands[label][1], OLDEST) + 1 - bands[label][0], count + 1, [*chain, label]
    return max(best.values())[2] if best else []


def _sums(totals: Floats) -> Iterator[tuple[int, Sequence[int]]]:
    """Each label whose population, and cases if there are any, are those of some others together."""
    totals = totals[:, totals.any(axis=0)]
    live = np.flatnonzero(totals[:, 0] > 0).tolist() if totals.size else []
    units = [np.gcd.reduce(column.astype(np.int64)) if (column % 1 == 0).all() else 1e-3 for column in totals.T]
    for total in live:
        others = [label for label in live if label != total]
        subsets = list(_subsets(others))
        for parts in subsets:
            miss = np.abs(totals[parts].sum(axis=0) - totals[total])
            # Only the whole may be a rounded sum, and only if the cases bear it out.
            slack = NEARLY * totals[total] if len(parts) == len(others) and len(units) > 1 else np.array(units) / 2
            if (miss <= slack).all():
                chance = np.prod(np.minimum((2 * miss + units) / np.maximum(totals[total], units), 1))
                if chance * (1 if len(parts) == len(others) else len(subsets)) < UNLIKELY:
                    yield total, parts
                    break


def _subsets(labels: list[int]) -> Iterator[list[int]]:
    if len(labels) > 1:
        yield labels
    for size in range(len(labels) - 1, 1, -1) if len(labels) < 3 * MOST_FOR_ANY_SUBSET else ():
        if len(labels) < MOST_FOR_ANY_SUBSET:
            yield from map(list, itertools.combinations(labels, size))
        else:
            yield from (labels[start : start + size] for start in range(len(labels) - size + 1))
