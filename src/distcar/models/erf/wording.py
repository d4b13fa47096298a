"""An exposure-response fit in plain words."""

import numpy as np
import pandas as pd

from distcar.arrays import Floats
from distcar.models.erf.problem import Problem
from distcar.models.parts.covariates import Exposure
from distcar.posterior.result import Chains, Estimates

# The usual limits (Vehtari and others, 2021).
LARGEST_R_HAT = 1.01
SMALLEST_EFFECTIVE_SIZE = 400


def ratio_with_interval(ratio: float, lower: float, upper: float, level: float) -> str:
    """With enough digits to tell the ends apart."""
    digits = int(np.clip(np.ceil(-np.log10(max(upper - lower, 1e-12))) + 1, 3, 10)) if np.isfinite(upper) else 3
    return f"{ratio:.{digits}f} ({100 * level:g}% interval {lower:.{digits}f} to {upper:.{digits}f})"


def _direction(ratio: float, lower: float, upper: float, outcome: str) -> str:
    if lower <= 1 <= upper:
        return f"no clear change in the risk of {outcome}"
    change = f"{100 * abs(ratio - 1):.3g}"
    article = "an" if change[0] == "8" or change.partition(".")[0] in ("11", "18") else "a"
    return f"{article} {change}% {'higher' if ratio > 1 else 'lower'} risk of {outcome}"


def describe_effect(problem: Problem, exposure: Exposure, method: str, effect: pd.Series, level: float) -> str:
    ratios = effect["rr"], effect["lower"], effect["upper"]
    error = "" if exposure.error_sd is None else ", allowing for error in the exposure"
    return (
        f"By {method}{error}, a rise of {exposure.increment:g} in {exposure.name} goes with "
        f"{_direction(*ratios, problem.outcome)}: relative risk {ratio_with_interval(*ratios, level)}."
    )


def describe_curve(
    problem: Problem, exposure: Exposure, method: str, ends: Floats, rise: Estimates, level: float
) -> str:
    ratio, lower, upper = np.exp([rise.mean[0], rise.lower[0], rise.upper[0]])
    return (
        f"By {method} with a smooth curve, a rise in {exposure.name} from {ends[0]:.3g} to {ends[1]:.3g} (its 5th to "
        f"95th percentile) goes with {_direction(ratio, lower, upper, problem.outcome)}: relative risk "
        f"{ratio_with_interval(ratio, lower, upper, level)}."
    )


def sampling_warnings(parameters: pd.DataFrame, chains: Chains | None) -> list[str]:
    if chains is None:
        return []
    warnings = []
    worst, fewest = parameters.loc[parameters["r_hat"].idxmax()], parameters.loc[parameters["ess"].idxmin()]
    if worst["r_hat"] > LARGEST_R_HAT or fewest["ess"] < SMALLEST_EFFECTIVE_SIZE:
        warnings.append(
            f"the chains are too short to trust (R-hat {worst['r_hat']:.3f} for {worst['name']}, effective sample "
            f"{fewest['ess']:.0f} for {fewest['name']}). Raise --draws."
        )
    if chains.diverging.any():
        warnings.append(
            f"{chains.diverging.sum():,} of {chains.diverging.size:,} draws diverged, so the sampler may have missed "
            "part of the posterior. Firmer priors (--prior) usually help."
        )
    return warnings
