"""Exposures and modifiers, read from a study and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from distcar.arrays import Bools, Floats, Ints
from distcar.data.assembly.study import Study
from distcar.data.names import counted
from distcar.data.reading.ids import as_ids, match_ids
from distcar.errors import InputError, some_of, suggest
from distcar.notes import Caution
from distcar.spec.erf import MEDIAN, Shape

FEWEST_VALUES_FOR_A_CURVE = 5
FEWEST_PAIRS = 5
MOST_CATEGORIES = 20
QUARTILES = (0.25, 0.5, 0.75)
# In steps. Dates that are nearly evenly spaced, as surveys are, still count as a whole number of periods apart.
LAG_TOLERANCE = 0.25


@dataclass(frozen=True, eq=False)
class Exposure:
    """`values` hold the mean where the exposure is not `known`; such areas are left out of the likelihood.

    With categories, band k is from `cuts[k - 1]` up to but not including `cuts[k]`. A text exposure's values number
    its categories. `reference` is the exposure at which its effect is none.
    """

    name: str
    values: Floats
    known: Bools
    increment: float
    reference: float
    notes: tuple[str, ...] = ()
    error_sd: float | None = None
    counterfactual: float | None = None
    cuts: tuple[float, ...] = ()
    categories: tuple[str, ...] = ()
    is_text: bool = False
    lag: int = 0

    def band(self, values: Floats | float) -> Ints:
        return np.searchsorted(self.cuts, values, side="right")


@dataclass(frozen=True)
class ExposureSettings:
    """The settings of one exposure, named as their flags."""

    increment: float | None
    error_sd: float | None
    measured: str | None
    reference: float | str | None
    counterfactual: float | None
    lag: int | None


@dataclass(frozen=True, eq=False)
class Modifier:
    """Subgroups of areas. `codes` index `levels`; an area that is not `known` has code 0 and is left out."""

    name: str
    levels: tuple[str, ...]
    codes: Ints
    known: Bools
    notes: tuple[str, ...]


def read_exposure(
    study: Study, name: str, shape: Shape, cuts: Sequence[float] | Floats, settings: ExposureSettings
) -> Exposure:
    name = study.column(name, "exposure")
    missing = f"'{name}' is missing in"
    if settings.lag:
        names = [name, *([study.column(settings.measured, "measured exposure")] if settings.measured else [])]
        study = _lagged(study, names, settings.lag)
        missing = f"There is no '{name}' from {counted(settings.lag, 'period')} earlier for"
    is_text = study.table[name].dtype.name == "category" and shape == "categories"
    codes, labels = _levels(study, name, "exposure") if is_text else (None, ())
    values = _numbers(study, name) if codes is None else np.where(codes < 0, np.nan, codes)
    known = ~np.isnan(values)
    notes: list[str] = []
    distinct = len(np.unique(values[known]))
    if distinct < 2:
        raise InputError(f"The exposure '{name}' does not vary between areas, so its effect cannot be estimated.")
    if shape == "smooth" and distinct < FEWEST_VALUES_FOR_A_CURVE:
        raise InputError(f"The exposure '{name}' has only {distinct} values: too few for a curve. Use --shape linear.")
    if not known.all():
        notes.append(Caution(f"{missing} {study.name_rows(~known)}, which are left out of its fit and get no risk."))
    error_sd = settings.error_sd if shape == "berkson" else None
    if shape == "berkson" and settings.measured is not None:
        error_sd, note = _error_from_pairs(study, name, values, settings.measured)
        notes.append(note)

    seen, counterfactual = values[known], settings.counterfactual
    if is_text:
        if len(cuts) or counterfactual is not None:
            raise InputError(f"The exposure '{name}' is text, so --cuts and --counterfactual cannot apply to it.")
        cuts, reference = np.arange(1, len(labels)) - 0.5, _reference_level(name, labels, settings.reference)
    else:
        cuts, labels = _bands(name, seen, cuts) if shape == "categories" else ((), ())
        reference = _reference_value(name, seen, shape, settings.reference)
        notes += _counterfactual_notes(name, seen, shape, counterfactual)
    values[~known] = seen.mean()
    return Exposure(
        *(name, values, known, settings.increment or 1.0, reference, tuple(notes), error_sd, counterfactual),
        *(tuple(map(float, cuts)), labels, is_text, settings.lag or 0),
    )


def _lagged(study: Study, names: list[str], lag: int) -> Study:
    """These columns as they were in the same area `lag` usual steps earlier, or missing if there is no such row."""
    periods = study.periods
    assert periods is not None
    apart = np.abs(periods.times[:, None] - lag - periods.times)
    earlier = np.where(apart.min(axis=1) < LAG_TOLERANCE, apart.argmin(axis=1), -1)[periods.of_row]
    cells = pd.MultiIndex.from_arrays([study.areas, periods.of_row])
    sources = cells.get_indexer(pd.MultiIndex.from_arrays([study.areas, earlier]))
    if (left := len(np.unique(periods.of_row[sources >= 0]))) < 2:
        raise InputError(
            f"--lag {lag} leaves {left} of the {counted(len(periods), 'period')} in '{periods.column}' "
            f"({periods.names[0]} to {periods.names[-1]}), and a panel needs 2. Use a shorter lag; or keep one period, "
            "with the earlier exposure in a column of its own."
        )
    moved = {name: study.table[name].array.take(sources, allow_fill=True) for name in names}
    return replace(study, table=study.table.assign(**moved))


def read_modifier(study: Study, name: str) -> Modifier:
    name = study.column(name, "modifier")
    codes, levels = _levels(study, name, "modifier")
    if len(levels) < 2:
        raise InputError(f"The modifier '{name}' does not vary between areas, so it makes no subgroups.")
    note = f"The modifier '{name}' is missing in {study.name_rows(codes < 0)}, which are left out and get no risk."
    return Modifier(name, levels, np.maximum(codes, 0), codes >= 0, (Caution(note),) * bool((codes < 0).any()))


def _numbers(study: Study, name: str) -> Floats:
    try:
        values = study.numbers(name, "exposure")
    except InputError as error:
        raise InputError(f"{error} If those are its categories, use --shape categories.") from None
    if np.isinf(values).any():
        raise InputError(f"The exposure '{name}' is infinite in {study.name_rows(np.isinf(values))}. Correct it.")
    return values


def _levels(study: Study, name: str, role: str) -> tuple[Ints, tuple[str, ...]]:
    """Each area's level, or -1, and the levels in sorted order."""
    codes, levels = pd.factorize(study.table[name], sort=True)
    if len(levels) > MOST_CATEGORIES:
        raise InputError(
            f"The {role} '{name}' has {len(levels):,} different values, and may have {MOST_CATEGORIES}. Group "
            "them in a "
            "column of their own."
        )
    return codes, tuple(as_ids(pd.Series(np.asarray(levels))))


def _bands(name: str, seen: Floats, given: Sequence[float] | Floats) -> tuple[Floats, tuple[str, ...]]:
    """The cuts and each band's label. Quartiles that coincide, as when many areas are unexposed, are one cut."""
    if len(given):
        cuts = np.unique(np.array(given, dtype=float))
    else:
        distinct = np.unique(seen)
        cuts = np.unique(np.maximum(np.quantile(seen, QUARTILES, method="higher"), distinct[1]))
    digits = next(d for d in range(3, 18) if len({f"{cut:.{d}g}" for cut in cuts}) == len(cuts))
    ends = [np.format_float_positional(cut, 17 if len(given) else digits, fractional=False, trim="-") for cut in cuts]
    labels = (f"under {ends[0]}", *(f"{low} to {high}" for low, high in pairwise(ends)), f"{ends[-1]} or more")
    counts = np.bincount(np.searchsorted(cuts, seen, side="right"), minlength=len(labels))
    if not counts.all():
        raise InputError(
            f"No area has '{name}' {some_of(np.array(labels)[counts == 0])}: it runs from {seen.min():g} to "
            f"{seen.max():g}. Change --cuts."
        )
    return cuts, labels


def _reference_level(name: str, labels: tuple[str, ...], given: float | str | None) -> float:
    if given is None:
        return 0.0
    (place,) = match_ids([str(given)], labels).positions
    if place < 0:
        raise InputError(f"--reference {given} is not a category of '{name}'. {suggest(str(given), labels)}")
    return float(place)


def _reference_value(name: str, seen: Floats, shape: Shape, given: float | str | None) -> float:
    if given is None:
        return float(seen.min())
    if str(given).strip().casefold() == MEDIAN:
        return float(np.median(seen))
    value = float(pd.to_numeric(given, errors="coerce"))
    if not np.isfinite(value):
        raise InputError(f"--reference should be a value of '{name}', or {MEDIAN}; got '{given}'.")
    if shape == "smooth" and not seen.min() <= value <= seen.max():
        raise InputError(
            f"--reference {value:g} is outside the range of '{name}' ({seen.min():g} to {seen.max():g}), where a curve "
            "is not estimated. Choose a value within it."
        )
    return value


def _counterfactual_notes(name: str, seen: Floats, shape: Shape, counterfactual: float | None) -> list[str]:
    if counterfactual is None:
        return []
    if counterfactual >= seen.max():
        raise InputError(
            f"No area's '{name}' is above --counterfactual {counterfactual:g}: the highest is {seen.max():g}. Choose a "
            "lower one."
        )
    beyond = "taken to be that of the lowest band" if shape == "categories" else "extended as a straight line"
    note = (
        f"--counterfactual {counterfactual:g} is below every area's '{name}' (the lowest is {seen.min():g}). "
        "The effect "
        f"there is {beyond}, which the data cannot check."
    )
    return [note] * bool(counterfactual < seen.min())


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
