"""Exposures, read from a study and checked."""

from dataclasses import dataclass

import numpy as np

from distcar.arrays import Bools, Floats
from distcar.data.assembly.study import Study
from distcar.errors import InputError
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
