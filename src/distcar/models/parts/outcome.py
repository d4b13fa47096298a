"""A column becomes a likelihood: which values are seen, which are censored, and what each is worth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from distcar.arrays import Bools, Floats
from distcar.data.assembly.study import Study
from distcar.errors import InputError, some_of
from distcar.notes import Caution
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.likelihoods.counts import HALF_A_CASE
from distcar.spec.outcome import COUNTED, SIZES
from distcar.spec.priors import Prior

FEWEST_VALUES = 10
# Expected counts that are this far from the cases in total are probably populations, or the other way round.
SUSPECT_TOTAL_RATIO = 5.0
# A survey's software gives 1e-17 or so, and not quite zero, where every answer in an area was the same.
NEGLIGIBLE_SE = 1e-9


@dataclass(frozen=True, eq=False)
class Outcome:
    """`at_risk` is each row's expected count, population or trials, if it has one.

    A population is modelled as the expected count at the overall `rate`, so that the likelihood's levels are relative
    risks; `rate` is 1 otherwise. `usual` is the level that is neither high nor low: a relative risk of 1, or else the
    overall level.
    """

    name: str
    likelihood: Likelihood
    at_risk: Floats | None
    rate: float
    usual: float
    notes: tuple[str, ...]


def read_outcome(
    study: Study,
    name: str,
    family: type[Likelihood],
    size: tuple[str, str] | None,
    *,
    censored_below: int | None,
    priors: Mapping[str, Prior],
    usable: Bools,
) -> Outcome:
    """`size` is one of SIZES and its column. Rows that are not `usable` keep their place and say nothing."""
    setting, column = size or (None, "")
    values = study.numbers(name, "outcome")
    sizes = np.ones(len(values)) if setting is None else study.numbers(column, SIZES[setting])
    parts = {"outcome": f"outcome '{name}'", "size": f"{SIZES.get(str(setting))} '{column}'"}
    for rows, complaint in family.faults(values, sizes):
        if rows.any():
            raise InputError(complaint.format(rows=study.name_rows(rows), **parts))

    usable, about_periods = _without_empty_periods(study, name, values, usable)
    if setting not in COUNTED:
        precisions, notes = _precisions(study, name, values, sizes if setting != "variance" else np.sqrt(sizes), column)
        likelihood = family.of(values, precisions * usable, None, priors)
        _check_enough(name, likelihood)
        return Outcome(name, likelihood, None, 1.0, likelihood.overall_level(), (*notes, *about_periods))

    below, notes = _bounds(study, name, values, censored_below)
    notes += about_periods + _size_notes(study, name, values, below, sizes, column, parts["size"], usable)
    likelihood = family.of(values, np.nan_to_num(sizes) * usable, below, priors)
    _check_enough(name, likelihood)
    seen = likelihood.informative & ~likelihood.censored
    ratio = values[seen].sum() / sizes[seen].sum()
    if setting == "expected" and not 1 / SUSPECT_TOTAL_RATIO < ratio < SUSPECT_TOTAL_RATIO:
        notes.append(
            Caution(
                f"'{name}' totals {ratio:.3g} times '{column}', so risks are far from 1. If that column is a "
                "population, give it with --population. If it is a logarithm, give the expected counts themselves."
            )
        )

    implausible = _too_large_to_suppress(values, ratio * likelihood.size, below, seen) & ~study.withheld(name).marked
    if implausible.any():
        notes.append(
            Caution(
                f"'{name}' is blank in {study.name_rows(implausible)} so large that a suppressed count would mean a "
                "lower rate than any that is published. These are taken as unknown, not as small."
            )
        )
    likelihood = replace(likelihood, below=np.where(likelihood.censored & ~implausible, below, 0.0))
    notes += _censoring_notes(study, name, likelihood)
    overall = likelihood.overall_level()
    if setting == "population":
        return Outcome(name, replace(likelihood, size=likelihood.size * overall), sizes, overall, 1.0, tuple(notes))
    return Outcome(name, likelihood, sizes, 1.0, 1.0 if setting == "expected" else overall, tuple(notes))


def _without_empty_periods(study: Study, name: str, values: Floats, usable: Bools) -> tuple[Bools, list[str]]:
    """A period in which every cell is blank is one to forecast: its cells were not suppressed for being small."""
    if (periods := study.periods) is None:
        return usable, []
    withheld = study.withheld(name)
    empty = np.bincount(periods.of_row, np.isfinite(values) | withheld.marked | np.isfinite(withheld.below)) == 0
    note = f"'{name}' has no values in {some_of(periods.names[empty])}, whose levels come from the other periods."
    return usable & ~empty[periods.of_row], [note] * bool(empty.any())


def _check_enough(name: str, likelihood: Likelihood) -> None:
    values = likelihood.values[likelihood.informative & ~likelihood.censored]
    if len(values) < FEWEST_VALUES:
        raise InputError(
            f"Only {len(values)} areas have '{name}' and the other columns that its model needs; it takes "
            f"{FEWEST_VALUES}."
        )
    if not values.any():
        raise InputError(f"'{name}' is zero in every area that has it, so there is nothing to model.")
    if likelihood.is_gaussian and np.ptp(values) == 0:
        raise InputError(f"'{name}' is {values[0]:g} in every area that has it, so there is nothing to model.")


def _precisions(study: Study, name: str, values: Floats, errors: Floats, column: str) -> tuple[Floats, list[str]]:
    """One over each squared standard error; 0 where a value cannot be used."""
    seen, withheld = np.isfinite(values), study.withheld(name)
    notes: list[str] = []
    if (unknown := seen & np.isnan(errors)).any():
        notes.append(
            Caution(f"'{column}' is missing in {study.name_rows(unknown)}, so '{name}' there is left out of the fit.")
        )
    positive = errors[seen & (errors > 0)]
    if (certain := seen & (errors <= NEGLIGIBLE_SE * (np.median(positive) if len(positive) else 0))).any():
        notes.append(
            Caution(
                f"'{column}' is zero in {study.name_rows(certain)}. A survey gives that when its sample is tiny, so it "
                f"was not taken as certainty: '{name}' there is left out of the fit, and comes from the model alone. "
                "If those values are exact, give them a small standard error above zero."
            )
        )
    if (bounded := ~seen & (withheld.marked | withheld.bounded)).any():
        notes.append(
            Caution(
                f"'{name}' is suppressed or only bounded in {study.name_rows(bounded)}, which are left out of the fit. "
                "If they were withheld for being small or large, the results are biased: only counts can be censored."
            )
        )
    if (missing := ~seen & ~bounded).any():
        notes.append(f"'{name}' is missing in {study.name_rows(missing)}, whose levels come from the model alone.")
    usable = seen & ~unknown & ~certain
    return usable / np.where(usable, errors, 1.0) ** 2, notes


def _size_notes(
    study: Study, name: str, counts: Floats, below: Floats, sizes: Floats, column: str, described: str, usable: Bools
) -> list[str]:
    unsized = np.isnan(sizes) & usable
    notes: list[str] = []
    if (lost := unsized & (below > 0)).any() and lost.sum() > 0.05 * (below > 0).sum():
        raise InputError(
            f"The {described} is missing in {study.name_rows(lost)} whose '{name}' is suppressed. Without it "
            "they would drop out, and bias the rates. Give a column that is filled for every area."
        )
    if (unsized & (np.isfinite(counts) | (below > 0))).any():
        notes.append(
            Caution(f"'{column}' is missing in {study.name_rows(unsized)}, so '{name}' there is left out of the fit.")
        )
    if (empty := sizes == 0).any():
        notes.append(f"'{column}' is zero in {study.name_rows(empty)}, which stay in the graph and tell nothing.")
    return notes


def _bounds(study: Study, name: str, counts: Floats, censored_below: int | None) -> tuple[Floats, list[str]]:
    """What each missing count is known to be below, or 0. A bound in the cell itself, as in `<5`, comes first."""
    withheld = study.withheld(name)
    below = np.ceil(np.nan_to_num(withheld.below))
    if censored_below is None:
        return below, []
    # A file that marks its suppressed cells means something else by a blank.
    hidden = withheld.marked if withheld.marked.any() else np.isnan(counts) & ~withheld.bounded
    notes = []
    if not hidden.any():
        notes.append(f"--censored-below had no effect on '{name}': none of its counts is missing.")
    elif (small := counts < censored_below).any():
        notes.append(
            f"'{name}' is published and below {censored_below} in {study.name_rows(small)}. They are used as given, "
            f"and a suppressed count is taken to be anything from 0 to {censored_below - 1}; check the source's rule."
        )
    elif np.nanmin(counts, initial=np.inf) >= 1.5 * censored_below + 3 and hidden.sum() >= FEWEST_VALUES:
        notes.append(
            Caution(
                f"The smallest published '{name}' is {np.nanmin(counts):g}, well above --censored-below "
                f"{censored_below}. Check the source's rule: too low a bound biases the rates."
            )
        )
    return np.where(hidden & (below == 0), censored_below, below), notes


def _too_large_to_suppress(counts: Floats, expected: Floats, below: Floats, seen: Bools) -> Bools:
    lowest = np.min((counts[seen] + HALF_A_CASE) / expected[seen])
    return (below > 0) & (below < min(lowest, 0.2) * expected)


def _censoring_notes(study: Study, name: str, likelihood: Likelihood) -> list[str]:
    censored, unknown = likelihood.censored, (likelihood.size > 0) & ~likelihood.informative
    if likelihood.below is None or not censored.any():
        return [
            Caution(
                f"'{name}' is missing in {study.name_rows(unknown)}, which are left out of the fit. If these counts "
                "were suppressed for being small, that biases the result: give the bound with --censored-below."
            )
        ] * bool(unknown.any())
    notes = [f"'{name}' is censored in {study.name_rows(censored)}: known only to be below {likelihood.below.max():g}."]
    if unknown.any():
        notes.append(f"'{name}' is unknown in {study.name_rows(unknown)}; their risks come from the model alone.")
    return notes
