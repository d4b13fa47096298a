"""Telling the user when the methods disagree, or when the one that they chose is likely to be biased, and why."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distcar.models.erf.problem import Problem
from distcar.models.parts.outcome_fit import OutcomeFit

# Above this share of an exposure's variance, its dependence on the confounders is worth a warning.
NOTABLE_DEPENDENCE = 0.05

_WHY = {
    "spar-forest": "spar-forest credits to the exposure whatever its forest misses of their effect",
    "one-pass": "one-pass gives its forest the part of the exposure's effect that they can predict",
    "glmm": "glmm credits to the exposure whatever straight lines miss of their effect",
}


def compare_methods(fits: Sequence[tuple[Problem, str, OutcomeFit]]) -> tuple[list[str], list[str]]:
    """Findings where every method agrees with `debiased`, and warnings where one does not.

    One disagrees if it lies outside the interval of `debiased`: for a curve, over a tenth of its length.
    """
    compared, warnings = set(), []
    for problem, _, reference in (entry for entry in fits if entry[1] == "debiased"):
        for other_problem, method, other in fits:
            if method == "debiased" or _question(other_problem) != _question(problem):
                continue
            for name, share in reference.diagnostics.get("exposure_explained", {}).items():
                compared.add(method)
                ours, theirs = (_curve(fit, name) for fit in (reference, other))
                ratios = theirs["rr"].to_numpy()
                if np.mean((ratios < ours["lower"].to_numpy()) | (ratios > ours["upper"].to_numpy())) > 0.1:
                    warnings.append(_disagreement(problem, name, method, share))
    if warnings or not compared:
        return [], warnings
    return [f"The methods agree: {' and '.join(sorted(compared))} fell within the intervals of debiased."], []


def _curve(fit: OutcomeFit, exposure: str) -> pd.DataFrame:
    """Without the reference, where every curve is the same. Categories are compared by their effects."""
    effects, curves = (table[table["exposure"] == exposure] for table in (fit.tables["effects"], fit.tables["erf"]))
    rows = effects if effects["category"].notna().any() else curves
    return rows[rows["x"] != rows["reference"]] if rows is curves else rows.dropna(subset="p_value")


def _question(problem: Problem) -> tuple[object, ...]:
    return problem.outcome.name, problem.shape, *(exposure.name for exposure in problem.exposures)


def _disagreement(problem: Problem, exposure: str, method: str, share: float) -> str:
    start = (
        f"{method} and debiased disagree about {problem.outcome.name} and {exposure} ({problem.shape}): the first lies "
        "outside the second's interval."
    )
    if share >= NOTABLE_DEPENDENCE:
        return (
            f"{start} The confounders explain {share:.0%} of the variation in {exposure}, and {_WHY[method]}. "
            "Prefer debiased, which allows for that."
        )
    return (
        f"{start} The confounders explain little of {exposure} ({share:.0%}), so the likelier cause is that they "
        "divide smooth variation differently between it and the spatial effect. Treat both with care."
    )


def dependence_warnings(problems: Sequence[Problem], methods: Sequence[str]) -> list[str]:
    """Without `debiased` beside them, the forest methods' users would not learn of their bias."""
    biased = [method for method in methods if method in ("spar-forest", "one-pass")]
    if "debiased" in methods or not biased:
        return []
    shares = {}
    for problem in problems:
        columns = problem.confounders.flexible.matrix[problem.live]
        for exposure in problem.exposures:
            if exposure.name not in shares and 0 < columns.shape[1] < len(columns) - 2:
                shares[exposure.name] = _adjusted_r_squared(columns, exposure.values[problem.live])
    return [
        f"The confounders explain at least {share:.0%} of the variation in {name}, so expect bias: {_WHY[biased[0]]}. "
        "Add --method debiased."
        for name, share in shares.items()
        if share >= NOTABLE_DEPENDENCE
    ]


def _adjusted_r_squared(columns: np.ndarray, values: np.ndarray) -> float:
    design = (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(design, values - values.mean())
    residual = values - values.mean() - design @ slopes
    return float(1 - residual @ residual / (len(values) - rank - 1) / values.var(ddof=1))
