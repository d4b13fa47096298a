"""Tables made ready for a job: features reduced, and new columns joined on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from distcar.data.assembly.periods import read_periods
from distcar.data.assembly.study import Study, study_from_frame
from distcar.data.preparation.features import Encoder, choose_features
from distcar.data.preparation.reduction import VARIANCE_KEPT, parse_groups
from distcar.data.reading.ids import join
from distcar.errors import InputError, some_of

# The limit that Lee and Davies applied to the indicators of deprivation.
MAX_CORRELATION = 0.85


class PreparedTable(NamedTuple):
    """A table, and notes on what was done to it."""

    table: pd.DataFrame
    notes: tuple[str, ...]


def principal_components(
    areas: pd.DataFrame | Study, groups: Sequence[str], *, variance: float = VARIANCE_KEPT
) -> PreparedTable:
    """Replace each group of columns, written `name=a+b+c`, by the components that hold `variance` of theirs."""
    study = _as_study(areas)
    if not 0 < variance <= 1:
        raise InputError(f"--variance is a share above 0 and at most 1; got {variance}.")
    groups = [groups] if isinstance(groups, str) else groups
    members = [study.column(name, "PCA column") for names in parse_groups(groups).values() for name in names]
    numbers = pd.DataFrame({name: study.numbers(name, "PCA column") for name in members})
    encoder = Encoder.fit(numbers, pca=groups, variance=variance)
    scores = pd.DataFrame(encoder.transform(numbers), columns=encoder.names)
    return PreparedTable(_beside(as_given(study).drop(columns=members), scores, study.source), encoder.notes)


def drop_near_duplicates(
    areas: pd.DataFrame | Study,
    *,
    features: Sequence[str] = (),
    exclude: Sequence[str] = (),
    max_correlation: float = MAX_CORRELATION,
) -> PreparedTable:
    """Drop each numeric feature that is correlated beyond the limit with an earlier one. `exclude` are left alone."""
    study = _as_study(areas)
    names, _ = choose_features(study, features=features, exclude=exclude)
    numbers = study.table[names].select_dtypes(float)
    encoder = Encoder.fit(numbers, max_correlation=max_correlation)
    dropped = [name for name in encoder.columns if name not in encoder.kept]
    notes = [note for note in encoder.notes if note.startswith("Left out")]
    notes = notes or [f"No two of the {numbers.shape[1]} numeric features have a correlation beyond {max_correlation}."]
    return PreparedTable(as_given(study).drop(columns=dropped), tuple(notes))


def joined_to(study: Study, made: PreparedTable, source: str) -> PreparedTable:
    """The study's table, in its order, with the columns of a table whose first is the id, and then any period."""
    notes, keys = list(made.notes), 1 if study.periods is None else 2
    areas, ids = pd.factorize(made.table.iloc[:, 0].to_numpy(dtype=object))
    rows = join(study.geography.ids, ids, study.source, source, notes)[study.areas]
    if study.periods is not None:
        labels = np.concatenate([study.periods.names, made.table.iloc[:, 1].to_numpy(dtype=object)])
        ours, theirs = np.split(read_periods(labels, study.periods.column, source, []).of_row, [len(study.periods)])
        cells = pd.MultiIndex.from_arrays([rows, ours[study.periods.of_row]])
        rows = pd.MultiIndex.from_arrays([areas, theirs]).get_indexer(cells)
        if len(lacking := np.flatnonzero(rows < 0)):
            named = some_of(f"{study.ids[row]} in {study.periods.names[study.periods.of_row[row]]}" for row in lacking)
            raise InputError(f"{source} has no strata for {named} of {study.source}. Add them, or remove those rows.")
    table, new = as_given(study), made.table.iloc[rows, keys:].reset_index(drop=True)
    same = [name for name in new if name in table and new[name].astype(float).equals(study.table[name])]
    return PreparedTable(_beside(table, new.drop(columns=same), study.source), (*study.notes, *notes))


def as_given(study: Study) -> pd.DataFrame:
    """The study's table with its marks of suppression put back, since a later job needs them."""
    table = study.table.copy()
    for name, (marked, below, above) in study.suppressions.items():
        cells = whole_if_possible(table[name]).to_numpy(dtype=object, na_value=None)
        cells[marked] = "*"
        for sign, bounds in (("<", below), (">", above)):
            cells[np.isfinite(bounds)] = [_mark(sign, bound) for bound in bounds[np.isfinite(bounds)]]
        table[name] = cells
    return table


def whole_if_possible(column: pd.Series) -> pd.Series:
    """Counts are written as 12, not 12.0."""
    known = column.dropna()
    is_whole = column.dtype == float and ((known % 1 == 0) & (known.abs() < 2**53)).all()
    return column.astype("Int64") if is_whole else column


def _mark(sign: str, bound: float) -> str:
    return f"{sign}{'' if float(f'{bound:.12g}') == bound else '='}{bound:.12g}"


def _as_study(areas: pd.DataFrame | Study) -> Study:
    return areas if isinstance(areas, Study) else study_from_frame(areas)


def _beside(table: pd.DataFrame, new: pd.DataFrame, source: str) -> pd.DataFrame:
    if clash := [name for name in new if name in table]:
        raise InputError(f"{source} already has the column {some_of(clash)}. Rename or remove it first.")
    return pd.concat([table, new], axis=1)
