"""Expected counts by indirect standardisation: each stratum's overall rate, applied to each area's people.

The sums use only calls that pandas and Modin share, so that one definition serves a table of any length.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distcar.data.assembly.study import Study
from distcar.data.names import counted, find_column
from distcar.data.reading.columns import as_cells, tidy_label
from distcar.errors import InputError, some_of

_SUBTOTAL = re.compile(r"totals?|all( ages| persons| people| sexes)?|both( sexes)?|persons", re.IGNORECASE)


@dataclass(frozen=True)
class Strata:
    """The columns of a long table, which has a row for each area and stratum. Repeated rows, such as years, add up."""

    id: str
    strata: tuple[str, ...]
    population: str
    outcomes: tuple[str, ...]

    @property
    def keys(self) -> list[str]:
        return [self.id, *self.strata]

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
        )
        if len({*found.keys, *found.counts}) < len(found.keys) + len(found.counts):
            raise InputError("The id, the strata, the population and the outcomes must all be different columns.")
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
    """One row for each area, sorted by id: its population, and each outcome's observed and expected count.

    `frame` has text keys and float counts. `collect` turns a small result of its library into pandas.
    """
    strata, rows, notes = list(columns.strata), len(frame), []
    gaps = rows - collect(frame.count().to_frame()).iloc[:, 0]
    _check_cells(gaps, collect(frame[columns.counts].min().to_frame()).iloc[:, 0], columns, source, rates is not None)
    totals = collect(frame.groupby(strata, observed=True)[columns.counts].sum().reset_index())
    _check_strata(totals[strata], source)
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
    areas = collect(joined.groupby(columns.id, observed=True)[[*columns.counts, *expected]].sum())
    for name in (name for name in columns.outcomes if gaps[name]):
        partial = collect(frame[frame[name].isna()][[columns.id]].drop_duplicates())[columns.id]
        areas.loc[list(partial), name] = np.nan
        notes.append(f"Left '{name}' empty for {counted(len(partial), 'area')} with a missing or suppressed stratum.")
    areas.index = areas.index.astype(object)
    if len(empty := areas.index[areas[columns.population] == 0]):
        notes.append(f"No one lives in {counted(len(empty), 'area')} ({some_of(sorted(empty))}): 0 cases are expected.")
    return areas.sort_index().reset_index(), notes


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


def _check_strata(labels: pd.DataFrame, source: str) -> None:
    for name, column in labels.items():
        if column.nunique() > 1 and (sums := [label for label in column.unique() if _SUBTOTAL.fullmatch(label)]):
            raise InputError(f"'{name}' in {source} has rows for '{sums[0]}', which count people twice. Remove them.")


def _named(strata: pd.MultiIndex) -> str:
    return some_of(sorted("'" + " ".join(map(str, stratum)) + "'" for stratum in strata))
