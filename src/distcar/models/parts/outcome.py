"""A column of counts becomes a likelihood: which counts are seen, which are censored, and what was expected."""

import numpy as np
from scipy.special import pdtr

from distcar.arrays import Bools, Floats
from distcar.data.assembly.study import Study
from distcar.errors import InputError
from distcar.posterior.model import Poisson

FEWEST_COUNTS = 10
# Stands for a count of zero inside a logarithm.
HALF_A_CASE = 0.5
# Expected counts that are this far from the cases in total are probably populations, or the other way round.
SUSPECT_TOTAL_RATIO = 5.0


def read_outcome(
    study: Study, name: str, at_risk: str, *, is_population: bool, censored_below: int | None, usable: Bools
) -> tuple[Poisson, list[str]]:
    """The likelihood, and notes on it. Areas that are not `usable` keep their place and say nothing."""
    role = "population" if is_population else "expected count"
    counts, size = study.numbers(name, "outcome"), study.numbers(at_risk, role)
    _check_values(study, name, counts, f"{role} '{at_risk}'", size)
    below, notes = _bounds(study, name, counts, censored_below)

    unsized = np.isnan(size) & usable
    if (lost := unsized & (below > 0)).any() and lost.sum() > 0.05 * (below > 0).sum():
        raise InputError(
            f"The {role} '{at_risk}' is missing in {study.name_rows(lost)} whose '{name}' is suppressed. Without it "
            f"they would drop out, and bias the rates. Give a {role} column that is filled for every area."
        )
    if (unsized & (np.isfinite(counts) | (below > 0))).any():
        notes.append(f"'{at_risk}' is missing in {study.name_rows(unsized)}, so '{name}' there is left out of the fit.")
    if (empty := size == 0).any():
        notes.append(f"'{at_risk}' is zero in {study.name_rows(empty)}, which stay in the graph and tell nothing.")
    size = np.where(usable & ~unsized, size, 0.0)

    seen = np.isfinite(counts) & (size > 0)
    if seen.sum() < FEWEST_COUNTS:
        raise InputError(
            f"Only {seen.sum()} areas have '{name}', '{at_risk}' and the exposure; a model needs {FEWEST_COUNTS}."
        )
    if counts[seen].sum() == 0:
        raise InputError(f"'{name}' is zero in every area that has it, so there is no risk to model.")
    ratio = counts[seen].sum() / size[seen].sum()
    if not is_population and not 1 / SUSPECT_TOTAL_RATIO < ratio < SUSPECT_TOTAL_RATIO:
        notes.append(
            f"'{name}' totals {ratio:.3g} times '{at_risk}', so risks are far from 1. If that column is a "
            "population, give it with --population; the exposure's effect is the same either way."
        )

    implausible = _too_large_to_suppress(counts, ratio * size, below, seen) & ~study.withheld(name).marked
    if implausible.any():
        below[implausible] = 0
        notes.append(
            f"'{name}' is blank in {study.name_rows(implausible)} so large that a suppressed count would mean a "
            "lower rate than any that is published. These are taken as unknown, not as small."
        )
    below[size == 0] = 0
    notes += _censoring_notes(study, name, counts, below, size > 0)
    likelihood = Poisson(counts, size, below)
    return Poisson(counts, size * overall_risk(likelihood), below) if is_population else likelihood, notes


def _check_values(study: Study, name: str, counts: Floats, at_risk: str, size: Floats) -> None:
    complaints = [
        (counts < 0, f"The outcome '{name}' is negative in {{}}. If that is a code for missing, name it in --missing."),
        (np.isinf(counts), f"The outcome '{name}' is infinite in {{}}. Correct or empty those cells."),
        (
            np.abs(np.nan_to_num(counts, posinf=0, neginf=0) % 1 - 0.5) < 0.5 - 1e-6,
            f"The outcome '{name}' is not a whole number in {{}}. Give counts of cases, not rates.",
        ),
        ((size < 0) | np.isinf(size), f"The {at_risk} is negative or infinite in {{}}. Correct or empty those cells."),
        (
            (size == 0) & (counts > 0),
            f"The {at_risk} is zero in {{}} with cases of '{name}'. Correct it, or empty those counts.",
        ),
    ]
    for rows, complaint in complaints:
        if rows.any():
            before, _, after = complaint.rpartition(" in {}")
            raise InputError(f"{before} in {study.name_rows(rows)}{after}")


def _bounds(study: Study, name: str, counts: Floats, censored_below: int | None) -> tuple[Floats, list[str]]:
    """What each missing count is known to be below, or 0. A bound in the cell itself, as in `<5`, comes first."""
    withheld = study.withheld(name)
    below = np.ceil(np.nan_to_num(withheld.below))
    if censored_below is None:
        return below, []
    # A file that marks its suppressed cells means something else by a blank.
    hidden = withheld.marked if withheld.marked.any() else np.isnan(counts)
    notes = []
    if not hidden.any():
        notes.append(f"--censored-below had no effect on '{name}': none of its counts is missing.")
    elif (small := counts < censored_below).any():
        notes.append(
            f"'{name}' is published and below {censored_below} in {study.name_rows(small)}. They are used as given, "
            f"and a suppressed count is taken to be anything from 0 to {censored_below - 1}; check the source's rule."
        )
    elif np.nanmin(counts, initial=np.inf) >= 1.5 * censored_below + 3 and hidden.sum() >= FEWEST_COUNTS:
        notes.append(
            f"The smallest published '{name}' is {np.nanmin(counts):g}, well above --censored-below {censored_below}. "
            "Check the source's rule: too low a bound biases the rates."
        )
    return np.where(hidden & (below == 0), censored_below, below), notes


def _too_large_to_suppress(counts: Floats, expected: Floats, below: Floats, seen: Bools) -> Bools:
    lowest = np.min((counts[seen] + HALF_A_CASE) / expected[seen])
    return (below > 0) & (below < min(lowest, 0.2) * expected)


def _censoring_notes(study: Study, name: str, counts: Floats, below: Floats, sized: Bools) -> list[str]:
    notes = []
    if below.any():
        notes.append(f"'{name}' is censored in {study.name_rows(below > 0)}: known only to be below {below.max():g}.")
    elif (unknown := np.isnan(counts) & sized).any():
        notes.append(
            f"'{name}' is missing in {study.name_rows(unknown)}, which are left out of the fit. If these counts were "
            "suppressed for being small, that biases the result: give the bound with --censored-below."
        )
    if below.any() and (unknown := np.isnan(counts) & sized & (below == 0)).any():
        notes.append(f"'{name}' is unknown in {study.name_rows(unknown)}; their risks come from the model alone.")
    return notes


def informative(likelihood: Poisson) -> Bools:
    censored = False if likelihood.below is None else likelihood.below > 0
    return (likelihood.expected > 0) & (np.isfinite(likelihood.counts) | censored)


def filled_counts(likelihood: Poisson, risk: Floats | float) -> Floats:
    """The counts, with each censored one replaced by its mean at this risk, given that it is below its bound."""
    counts = likelihood.counts.copy()
    if likelihood.below is not None:
        hidden = likelihood.below > 0
        mean, largest = (likelihood.expected * risk)[hidden], likelihood.below[hidden] - 1
        lower, whole = np.where(largest > 0, pdtr(np.maximum(largest - 1, 0), mean), 0.0), pdtr(largest, mean)
        counts[hidden] = np.where(whole > 1e-290, mean * lower / np.maximum(whole, 1e-290), largest)
    return counts


def overall_risk(likelihood: Poisson) -> float:
    """Cases over expected cases in the whole study, the censored counts included by expectation-maximisation."""
    live = informative(likelihood)
    total = likelihood.expected[live].sum()
    risk = np.nansum(likelihood.counts[live]) / total
    for _ in range(50):
        risk = filled_counts(likelihood, risk)[live].sum() / total
    return float(risk)


def log_ratio(likelihood: Poisson, risk: Floats | float) -> Floats:
    """ln(Y / e), which the forests learn from; 0 where an area tells nothing.

    A count of zero has no logarithm, and is taken as half a case. The Bayesian model always sees the true counts.
    """
    live = informative(likelihood)
    counts = filled_counts(likelihood, risk)[live]
    ratio = np.zeros(len(live))
    ratio[live] = np.log(np.where(counts > 0, counts, HALF_A_CASE) / likelihood.expected[live])
    return ratio
