"""Exposures and confounders, read from a study and checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcar.arrays import Bools, Floats
from distcar.compute import Shared
from distcar.data.assembly.study import Study
from distcar.data.preparation.features import MOST_NAMED_LEVELS, Encoder, independent_columns
from distcar.errors import InputError, some_of
from distcar.forest.bins import Binned, Bins
from distcar.spec.erf import Shape

FEWEST_VALUES_FOR_A_CURVE = 5
FEWEST_PAIRS = 5


@dataclass(frozen=True, eq=False)
class Exposure:
    """`values` hold the mean where the exposure is not `known`; such areas are left out of the likelihood."""

    name: str
    values: Floats
    known: Bools
    increment: float
    error_sd: float | None
    notes: tuple[str, ...]


def read_exposure(
    study: Study, name: str, *, shape: Shape, increment: float, error_sd: float | None, measured: str | None
) -> Exposure:
    name = study.column(name, "exposure")
    values = study.numbers(name, "exposure")
    known, notes = ~np.isnan(values), []
    if np.isinf(values).any():
        raise InputError(f"The exposure '{name}' is infinite in {study.name_rows(np.isinf(values))}. Correct it.")
    distinct = len(np.unique(values[known]))
    if distinct < 2:
        raise InputError(f"The exposure '{name}' does not vary between areas, so its effect cannot be estimated.")
    if shape == "smooth" and distinct < FEWEST_VALUES_FOR_A_CURVE:
        raise InputError(f"The exposure '{name}' has only {distinct} values: too few for a curve. Use --shape linear.")
    if not known.all():
        notes.append(
            f"'{name}' is missing in {study.name_rows(~known)}, which are left out of its fit and get no risk."
        )
    if shape == "berkson" and measured is not None:
        error_sd, note = _error_from_pairs(study, name, values, measured)
        notes.append(note)
    values[~known] = values[known].mean()
    return Exposure(name, values, known, increment, error_sd if shape == "berkson" else None, tuple(notes))


def _error_from_pairs(study: Study, name: str, modelled: Floats, measured: str) -> tuple[float, str]:
    errors = study.numbers(measured, "measured exposure") - modelled
    errors = errors[np.isfinite(errors)]
    if len(errors) < FEWEST_PAIRS or not errors.std() > 0:
        raise InputError(
            f"The error in '{name}' cannot be estimated: it takes {FEWEST_PAIRS} areas that also have '{measured}', "
            f"with differences that vary, and {len(errors)} have both. Give its sd with --error-sd."
        )
    # A constant difference only moves the intercept.
    sd = float(errors.std(ddof=1))
    return sd, (
        f"The error in '{name}' has sd {sd:.3g}, from {len(errors):,} areas that also have '{measured}' "
        f"(mean difference {errors.mean():+.3g}). That sd is taken as known."
    )


@dataclass(frozen=True, eq=False)
class Encoded:
    """Encoded confounders. `sources` are the table's columns, and `baseline` marks each category's first level."""

    matrix: Floats
    names: tuple[str, ...]
    sources: tuple[str, ...]
    baseline: Bools

    @cached_property
    def binned(self) -> Shared[Binned]:
        return Shared(Bins.fit(self.matrix).apply(self.matrix))


@dataclass(frozen=True, eq=False)
class Confounders:
    """`flexible` may have any effect, and `linear` only a slope. One job's models all share them."""

    flexible: Encoded
    linear: Encoded
    given: tuple[str, ...]
    notes: tuple[str, ...]

    def linear_terms(self, rows: Bools, *, all_of_them: bool) -> tuple[Floats, tuple[str, ...], list[str]]:
        """Columns for a linear model of these rows, their names, and a note on any that repeat the others."""
        parts = [self.linear, self.flexible] if all_of_them else [self.linear]
        matrix = np.column_stack([part.matrix[:, ~part.baseline] for part in parts])
        names = np.concatenate([np.array(part.names, dtype=object)[~part.baseline] for part in parts])
        keep = independent_columns(matrix[rows])
        note = f"Gave no slope to {some_of(names[~keep])}: constant, or a combination of the other confounders."
        return matrix[:, keep], tuple(names[keep]), [] if keep.all() else [note]


def read_confounders(study: Study, confounders: Sequence[str], linear: Sequence[str]) -> Confounders:
    """Missing values are imputed from all the confounders together."""
    straight = [study.column(name, "linear confounder") for name in linear]
    given = list(dict.fromkeys([*(study.column(name, "confounder") for name in confounders), *straight]))
    for name in given:
        column = study.table[name]
        if column.dtype.name == "category" and column.nunique() > min(MOST_NAMED_LEVELS, len(column) // 2):
            raise InputError(
                f"The confounder '{name}' is text with {column.nunique():,} different values in {len(column):,} "
                "areas. Group them into fewer categories, or leave it out."
            )
    encoder = Encoder.fit(study.table[given])
    matrix = encoder.transform(study.table[given])
    names, sources = np.array(encoder.names, dtype=object), np.array(encoder.sources, dtype=object)
    is_linear = np.isin(sources, straight)
    flexible, fixed = (
        Encoded(np.ascontiguousarray(matrix[:, keep]), tuple(names[keep]), tuple(sources[keep]), encoder.baseline[keep])
        for keep in (~is_linear, is_linear)
    )
    return Confounders(flexible, fixed, tuple(given), encoder.notes)
