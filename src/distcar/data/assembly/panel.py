"""Rows that are areas by periods: each pair once, each area in one place, and panels that were not declared."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from distcar.arrays import Bools, Floats, Ints
from distcar.data.assembly.keys import selecting_advice
from distcar.data.assembly.periods import Periods, read_periods
from distcar.data.names import as_typed, counted, fold
from distcar.data.reading.ids import Ids, as_ids, check_distinct, check_filled
from distcar.data.reading.tables import RawTable
from distcar.errors import InputError, some_of
from distcar.notes import Caution
from distcar.spec.base import StudySpec
from distcar.spec.outcome import OutcomeSpec

# A centroid that follows the population moves a little. One that has passed this many others is another place.
MOST_AREAS_PASSED = 8
# A panel fills at least this share of its grid of areas by periods. Sales at addresses, with their dates, fill less.
LEAST_FILLED = 0.5

_PERIOD_NAME = re.compile(
    r"(.*[_.])?(years?|yr|fy|period[eo]?|date|time|quarter|qtr|month|week|wave|a[nñ]n?o|ann[eé]e|jahr|jaar|t)"
    r"(code|[_.].*)?"
)
_DATED = re.compile(r"(.*\D)?(19|20)\d\d(\D.*)?")


@dataclass(frozen=True)
class LikelyPanel:
    """`id` is None if only their locations tell the areas apart."""

    id: str | None
    period: str
    areas: int
    periods: int

    def describe(self, source: str) -> str:
        return (
            f"The rows of {source} look like a panel: {counted(self.areas, 'area')}, each in up to {self.periods:,} "
            f"periods of '{self.period}'."
        )

    @property
    def flags(self) -> str:
        return f"--id {as_typed(self.id) if self.id else 'COLUMN'} --period {as_typed(self.period)}"


def check_cells(raw: RawTable, ids: Ids, areas: Ints, periods: Periods) -> None:
    """`ids` are those of the rows."""
    pairs = pd.Series(areas * len(periods) + periods.of_row)
    if len(rows := np.flatnonzero(pairs.duplicated())):
        cells = dict.fromkeys(f"{ids[row]} in {periods.names[periods.of_row[row]]}" for row in rows)
        raise InputError(
            f"{raw.source} has more than one row for an area and period, in {counted(len(cells), 'case')} "
            f"({some_of(cells)}; data row {some_of(rows + 1, 3)}). "
            f"{selecting_advice(raw, pairs) or 'Keep one row for each.'}"
        )


def latest_rows(areas: Ints, periods: Periods, located: Bools) -> Ints:
    """For each area, its latest row that has a location, or its latest row if none has."""
    order = np.lexsort((periods.of_row, located, areas))
    return order[np.flatnonzero(np.diff(areas[order], append=-1))]


def check_moves(xy: Floats, areas: Ints, chosen: Ints, ids: Ids, source: str, notes: list[str]) -> None:
    """`xy` is each row's location, or NaN, and `chosen` the row that stands for each area, whose id is in `ids`."""
    home = xy[chosen]
    moves = np.hypot(*(xy - home[areas]).T)
    if not len(rows := np.flatnonzero(moves > 0)):
        return
    home = home[np.isfinite(home).all(axis=1)]
    passed = min(MOST_AREAS_PASSED, len(home) // 2 + 1)
    reach = KDTree(home).query(xy[rows], k=[passed])[0][:, 0]
    if len(far := np.unique(areas[rows[moves[rows] > reach * (1 + 1e-9)]])):
        raise InputError(
            f"In {source}, rows of one id are in quite different places, for {counted(len(far), 'area')} "
            f"({some_of(ids[far])}). Correct the locations, or give different places different ids."
        )
    moved = np.unique(areas[rows])
    notes.append(
        f"The location of {counted(len(moved), 'area')} in {source} changes a little between periods "
        f"({some_of(ids[moved])}); the latest was used."
    )


def check_for_panel(raw: RawTable, spec: StudySpec, id_column: str | None, *, needs_id: bool) -> None:
    """Without --period, each row is an area of its own. Say so where that seems not to be meant."""
    if id_column is not None and not raw.frame[id_column].is_unique:
        check_filled(ids := as_ids(raw.frame[id_column]), id_column, raw.source)
        remedy = selecting_advice(raw, pd.Series(ids)) or "Keep one row for each area."
        remedy += " If the rows are areas by periods, name the periods with --period."
        if panel := _likely_panel(raw, pd.factorize(ids)[0], id_column, [id_column]):
            one = as_typed(f"{panel.period}={as_ids(raw.frame[panel.period][:1])[0]}")
            remedy = f"{panel.describe(raw.source)} Give --period {as_typed(panel.period)}, or keep one: --where {one}."
        check_distinct(ids, id_column, raw.source, remedy)
    coords = [raw.column(name, "coordinate") for name in spec.coords]
    places = None
    if coords or raw.shapes is not None:
        where = raw.frame[coords] if raw.shapes is None or coords else pd.DataFrame(raw.shapes.centres())
        places = (
            where.groupby(list(where.columns.unique()), dropna=False, sort=False, observed=True).ngroup().to_numpy()
        )
    if (id_column is None or places is not None) and (panel := _likely_panel(raw, places, None, coords)):
        message = (
            f"{panel.describe(raw.source)} Taken as separate areas, they give intervals that are too narrow. Give "
            f"{panel.flags}."
        )
        if id_column is None and (needs_id or (places is not None and isinstance(spec, OutcomeSpec))):
            raise InputError(message)
        raw.notes.append(Caution(message))


def _likely_panel(
    raw: RawTable, places: Ints | None, id_column: str | None, not_periods: Collection[str]
) -> LikelyPanel | None:
    """The panel that the rows seem to be. `places` number the rows' areas; with none, any column of labels may."""
    for name, column in raw.frame.items():
        if name in not_periods or (periods := as_periods(str(name), column)) is None:
            continue
        if places is not None and not _fills_grid(places, periods, LEAST_FILLED if id_column is None else 0):
            continue
        if places is not None and id_column is not None:
            return LikelyPanel(id_column, str(name), places.max() + 1, len(periods))
        for other in (other for other in raw.frame if other != name and other not in not_periods):
            codes = pd.factorize(raw.frame[other], use_na_sentinel=False)[0]
            if places is None:
                if _fills_grid(codes, periods, 0.8) and _pairs(codes, periods.of_row) == len(codes) and codes.max() > 3:
                    return LikelyPanel(other, str(name), codes.max() + 1, len(periods))
            elif codes.max() == places.max() and _pairs(codes, places) == places.max() + 1:
                return LikelyPanel(other, str(name), places.max() + 1, len(periods))
        if places is not None:
            return LikelyPanel(None, str(name), places.max() + 1, len(periods))
    return None


def as_periods(name: str, column: pd.Series) -> Periods | None:
    """The column's periods, if its name or its first cells suggest them."""
    if not _PERIOD_NAME.fullmatch(fold(name)) and not all(map(_DATED.fullmatch, as_ids(column[:20]))):
        return None
    if not 2 <= column.nunique() <= len(column) / 2 + 1:
        return None
    try:
        return read_periods(as_ids(column), name, "", [])
    except InputError:
        return None


def _pairs(first: Ints, second: Ints) -> int:
    return len(pd.unique(first.astype(np.int64) * (second.max() + 1) + second))


def _fills_grid(areas: Ints, periods: Periods, least: float) -> bool:
    """Whether areas recur in different periods, and often enough."""
    count, pairs = areas.max() + 1, _pairs(areas, periods.of_row)
    return bool(pairs > count and pairs >= least * count * len(periods) and (least == 0 or pairs >= 1.5 * count))
