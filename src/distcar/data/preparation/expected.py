"""Expected counts by indirect standardisation: each stratum's overall rate, applied to each area's people.

The sums use only calls that pandas and Modin share, so that one definition serves a table of any length.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distcar.data.assembly.periods import read_periods
from distcar.data.assembly.study import Study
from distcar.data.names import as_typed, counted, find_column
from distcar.data.preparation.overlaps import doubled_strata
from distcar.data.reading.columns import as_cells, tidy_label
from distcar.data.reading.tables import RawTable
from distcar.data.reading.totals import without_totals
from distcar.errors import InputError, some_of
from distcar.notes import Caution
from distcar.spec.base import TableSpec


@dataclass(frozen=True)
class Strata:
    """The columns of a long table, which has a row for each area and stratum.

    Repeated rows, such as years, add up, unless they differ in `period`.
    """

    id: str
    strata: tuple[str, ...]
    population: str
    outcomes: tuple[str, ...]
    period: str | None = None

    @property
    def row_keys(self) -> list[str]:
        """What tells the rows of the result apart."""
        return [self.id] if self.period is None else [self.id, self.period]

    @property
    def keys(self) -> list[str]:
        return [*self.row_keys, *self.strata]

    @property
    def counts(self) -> list[str]:
        return [self.population, *self.outcomes]

    def found_in(self, columns: Sequence[str], source: str, *, has_rates: bool) -> "Strata":
        """With the real headings. Given reference rates, the table need not have the outcomes."""

        def outcomes() -> Any:
            for name in self.outcomes:
                try:
                    yield find_column(name, columns, "outcome", source)
                except InputError:
                    if not has_rates:
                        raise

        if not self.strata or not self.outcomes:
            raise InputError("Name the columns of the strata, such as age and sex, and at least one outcome.")
        found = Strata(
            find_column(self.id, columns, "id", source),
            tuple(find_column(name, columns, "stratum", source) for name in self.strata),
            find_column(self.population, columns, "population", source),
            tuple(outcomes()),
            self.period and find_column(self.period, columns, "period", source),
        )
        if len({*found.keys, *found.counts}) < len(found.keys) + len(found.counts):
            raise InputError("The id, period, strata, population and outcomes must all be different columns.")
        return found


def reference_rates(reference: Study, columns: Strata, per: float | None) -> pd.DataFrame:
    """Rates per person, by stratum: cases over population, or with `per`, the rates as given per that many people."""
    labels = [stratum_labels(reference.table[reference.column(name, "stratum")]) for name in columns.strata]
    rates = pd.DataFrame({name: reference.numbers(name, "outcome") for name in columns.outcomes})
    rates.index = pd.MultiIndex.from_arrays(labels)
    if per is None:
        try:
            people = reference.numbers(columns.population, "population")
        except InputError as error:
            raise InputError(f"{error} If it holds rates and not cases, say per how many people with --per.") from None
    rates = rates.div(people if per is None else per, axis=0)
    if rates.index.has_duplicates:
        raise InputError(f"{reference.source} repeats the stratum {_named(rates.index[rates.index.duplicated()])}.")
    if len(bad := rates.index[~(np.isfinite(rates) & (rates >= 0)).all(axis=1)]):
        raise InputError(f"{reference.source} has a missing or negative rate for the stratum {_named(bad)}.")
    return rates


def standardise(
    frame: Any,
    columns: Strata,
    source: str,
    rates: pd.DataFrame | None = None,
    collect: Callable[[Any], pd.DataFrame] = pd.DataFrame,
) -> tuple[pd.DataFrame, list[str]]:
    """One row for each area, or area and period: its population, and each outcome's observed and expected count.

    The rates are pooled over the periods, so that a trend stays in the ratio of observed to expected.
    `frame` has text keys and float counts. `collect` turns a small result of its library into pandas.
    """
    strata, rows, keys = list(columns.strata), len(frame), columns.row_keys
    notes: list[str] = []
    gaps = rows - collect(frame.count().to_frame()).iloc[:, 0]
    _check_cells(gaps, collect(frame[columns.counts].min().to_frame()).iloc[:, 0], columns, source, rates is not None)
    totals = collect(frame.groupby(strata, observed=True)[columns.counts].sum().reset_index())
    check_strata(frame, totals, columns, source, collect)
    if rates is None:
        by_stratum = _own_rates(totals, columns, source)
    else:
        by_stratum = rates.reindex(pd.MultiIndex.from_frame(totals[strata].astype(object)))
        if len(absent := by_stratum.index[by_stratum.isna().any(axis=1)]):
            raise InputError(f"The reference rates lack the stratum {_named(absent)} of {source}. Use the same labels.")
    outcomes = list(by_stratum)
    expected = [f"{name}_expected" for name in outcomes]
    if clash := set(expected) & {*columns.keys, *columns.counts}:
        raise InputError(f"{source} already has a column '{some_of(clash)}'. Rename it.")

    lookup = pd.concat([totals[strata], pd.DataFrame(by_stratum.to_numpy(), columns=expected)], axis=1)
    joined = frame.merge(type(frame)(lookup), on=strata, how="left")
    for name in expected:
        joined[name] = joined[name] * joined[columns.population]
    areas = collect(joined.groupby(keys, observed=True)[[*columns.counts, *expected]].sum().reset_index())
    areas = _in_order(areas.astype(dict.fromkeys(keys, object)), columns, source, notes)
    for name in (name for name in columns.outcomes if gaps[name]):
        lacking = collect(frame[frame[name].isna()][keys].drop_duplicates()).astype(object)
        has_gap = pd.MultiIndex.from_frame(areas[keys]).isin(pd.MultiIndex.from_frame(lacking))
        areas.loc[has_gap, name] = np.nan
        where = counted(len(lacking), "area" if columns.period is None else "row")
        notes.append(Caution(f"Left '{name}' empty for {where} with a missing or suppressed stratum."))
    if len(empty := areas[columns.id][areas[columns.population] == 0].unique()):
        notes.append(f"No one lives in {counted(len(empty), 'area')} ({some_of(empty)}): 0 cases are expected.")
    without_totals(
        RawTable(source, areas, notes=notes), TableSpec(table=source), columns.id, columns.period, drop=False
    )
    return areas, notes


def stratum_labels(column: pd.Series) -> pd.Categorical:
    """Labels as text, written alike whether a file had them as numbers or as words."""
    codes, distinct = pd.factorize(column)
    labels = [tidy_label(cell) if cell else None for cell in as_cells(pd.Series(distinct, dtype=object)).to_pylist()]
    return pd.Categorical(labels).take(codes, allow_fill=True)


def _own_rates(totals: pd.DataFrame, columns: Strata, source: str) -> pd.DataFrame:
    people, cases = totals[columns.population], totals[list(columns.outcomes)]
    if len(impossible := totals[(people == 0) & (cases > 0).any(axis=1)]):
        named = _named(pd.MultiIndex.from_frame(impossible[list(columns.strata)]))
        raise InputError(f"{source} has cases but no population in the stratum {named}. Merge it with another.")
    return cases.div(people.where(people > 0, 1), axis=0)


def _check_cells(gaps: pd.Series, lowest: pd.Series, columns: Strata, source: str, has_rates: bool) -> None:
    for name in [*columns.keys, *columns.counts]:
        where = f"'{name}' is missing or suppressed in {counted(int(gaps[name]), 'row')} of {source}"
        if gaps[name] and name not in columns.outcomes:
            raise InputError(f"{where}. Fill it in (0 where no one lives), or remove those rows.")
        if gaps[name] and not has_rates:
            raise InputError(f"{where}, so rates from this table would be biased. Give complete ones with --rates.")
        if name in columns.counts and lowest[name] < 0:
            raise InputError(f"'{name}' in {source} has negative values, down to {lowest[name]:g}. Correct them.")


def check_strata(
    frame: Any, totals: pd.DataFrame, columns: Strata, source: str, collect: Callable[[Any], pd.DataFrame]
) -> None:
    """Refuse strata that count people twice. `totals` is the frame, or its sums by stratum."""

    def meet(name: str, *labels: str) -> bool:
        rows = collect(frame[frame[name].isin(labels)][columns.keys].drop_duplicates())
        return bool(rows.drop(columns=name).duplicated().any())

    for name in columns.strata:
        sums = totals.groupby(name, observed=True)[columns.counts].sum()
        doubled, how = doubled_strata(sums, partial(meet, name))
        if doubled:
            flags = " ".join(f"--where {as_typed(f'{name}!={label}')}" for label in doubled)
            raise InputError(
                f"'{name}' in {source} has rows for {some_of(f'{label!r}' for label in doubled)}, which count people "
                f"twice, as {how}. Give {flags} to leave them out."
            )


def _in_order(areas: pd.DataFrame, columns: Strata, source: str, notes: list[str]) -> pd.DataFrame:
    """By id, and then in time."""
    if columns.period is None:
        return areas.sort_values(columns.id, ignore_index=True)
    periods = read_periods(areas[columns.period].to_numpy(), columns.period, source, notes)
    if len(periods) < areas[columns.period].nunique():
        raise InputError(f"'{columns.period}' in {source} spells one period in two ways. Write each in one way.")
    ranks = pd.factorize(areas[columns.id], sort=True)[0]
    return areas.iloc[np.lexsort((periods.of_row, ranks))].reset_index(drop=True)


def _named(strata: pd.MultiIndex) -> str:
    return some_of(sorted("'" + " ".join(map(str, stratum)) + "'" for stratum in strata))
