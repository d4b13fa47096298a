"""A method's estimate becomes the tables and warnings that users see."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from distcar.arrays import Floats
from distcar.models.erf.problem import Problem
from distcar.models.parts.aggregates import regional_levels
from distcar.models.parts.family_check import family_warnings
from distcar.models.parts.outcome_estimator import CHECKS
from distcar.models.parts.outcome_fit import OutcomeFit, check_finite, fit_statistics, parameter_table
from distcar.posterior.conditional import PREDICTOR
from distcar.posterior.result import Posterior

ITERATION_POINTS = 21
# A curve is summed up by its rise between these quantiles of the exposure.
CURVE_ENDS = (0.05, 0.95)


@dataclass(frozen=True)
class Estimate:
    """`rounds` has the coefficients after each round of an iterative method, and the change in the ERF that each made.

    `importance` has a share for each of the table's confounders. `diagnostics` hold JSON's types.
    """

    posterior: Posterior
    rounds: tuple[tuple[Floats, float], ...] = ()
    converged: bool = True
    importance: Mapping[str, float] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def tabulate(
    problem: Problem, estimate: Estimate, method: str, *, level: float, threshold: float, seed: int
) -> OutcomeFit:
    posterior, likelihood = estimate.posterior, problem.likelihood
    about = f"{method}, {problem.outcome.name} against {' and '.join(x.name for x in problem.exposures)}"
    check_finite(posterior, about)
    fit = fit_statistics(likelihood, posterior, problem.graph, seed)
    fit |= {
        "iterations": max(len(estimate.rounds), 1),
        "converged": estimate.converged,
        "areas": int(problem.live.sum()),
    }
    whole = {
        "risks": _risks(problem, posterior, level, threshold),
        "parameters": parameter_table(posterior, [term.name for term in (*problem.slopes, problem.linear)], level),
        "fit": pd.DataFrame([fit]),
        "importance": pd.DataFrame(
            sorted(estimate.importance.items(), key=lambda item: -item[1]), columns=["feature", "importance"]
        ),
    }
    if problem.effects.regions is not None:
        whole["regions"] = _regions(problem, posterior, level)
    parts: dict[str, list[pd.DataFrame]] = {}
    for index, exposure in enumerate(problem.exposures):
        own = {
            "effects": _effects(problem, posterior, index, level),
            "erf": _curve(problem, posterior, index, level),
            "iterations": _iterations(problem, estimate, index),
        }
        keys = {"outcome": problem.outcome.name, "exposure": exposure.name, "method": method}
        for name, table in (own | whole).items():
            labelled = table.assign(**keys, shape=problem.shape)
            # The columns that identify a model come first, except in the file that `predict` also writes.
            order = [*table, *keys, "shape"] if name == "parameters" else [*keys, *table, "shape"]
            measure = {"measure": likelihood.words.effect} if name in ("effects", "erf") else {}
            parts.setdefault(name, []).append(labelled[order].assign(**measure))

    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}
    rises = [_rise(problem, posterior, index, level) for index in range(len(problem.exposures))]
    warnings = [*estimate.warnings, *family_warnings(likelihood, posterior, (seed, CHECKS))]
    return OutcomeFit.of(
        about, problem.model, posterior, tables, warnings, {**fit, **estimate.diagnostics, "rises": rises}
    )


def _effects_of(problem: Problem, posterior: Posterior, rows: Floats, level: float) -> pd.DataFrame:
    """The column `rr` holds the family's measure, whichever that is."""
    found, effect_of = posterior.contrasts(rows, level), problem.likelihood.words.effect_of
    return pd.DataFrame({"rr": effect_of(found.mean), "lower": effect_of(found.lower), "upper": effect_of(found.upper)})


def _rise(problem: Problem, posterior: Posterior, index: int, level: float) -> dict[str, Any]:
    """The one contrast that sums up an exposure's effect."""
    exposure = problem.exposures[index]
    ends = np.array([0.0, exposure.increment])
    if problem.shape == "smooth":
        ends = np.quantile(exposure.values[problem.exposed], CURVE_ENDS)
    rows = np.diff(problem.curve_rows(index, ends, posterior), axis=0)
    effect, lower, upper = _effects_of(problem, posterior, rows, level).iloc[0].tolist()
    span = {"from": ends[0], "to": ends[1]} if problem.shape == "smooth" else {"rise": exposure.increment}
    return {"exposure": exposure.name, **span, "effect": effect, "lower": lower, "upper": upper}


def _effects(problem: Problem, posterior: Posterior, index: int, level: float) -> pd.DataFrame:
    increment, row = problem.exposures[index].increment, posterior.rows({problem.slopes[index].name: np.ones((1, 1))})
    slope = posterior.contrasts(row, level)
    table = pd.DataFrame({"coefficient": slope.mean, "sd": slope.sd, "increment": float(increment)})
    table = table.join(_effects_of(problem, posterior, increment * row, level))
    table["p_value"] = 2 * ndtr(-abs(slope.mean / slope.sd))
    return table.iloc[:0] if problem.shape == "smooth" else table


def _curve(problem: Problem, posterior: Posterior, index: int, level: float) -> pd.DataFrame:
    grid = problem.grid(index)
    return pd.DataFrame({"x": grid}).join(
        _effects_of(problem, posterior, problem.curve_rows(index, grid, posterior), level)
    )


def _iterations(problem: Problem, estimate: Estimate, index: int) -> pd.DataFrame:
    grid = problem.grid(index, ITERATION_POINTS)
    rows, effect_of = problem.curve_rows(index, grid, estimate.posterior), problem.likelihood.words.effect_of
    rounds = estimate.rounds or ((estimate.posterior.coefficients, np.nan),)
    frames = [
        pd.DataFrame({"iteration": number, "change": change, "x": grid, "rr": effect_of(rows @ coefficients)})
        for number, (coefficients, change) in enumerate(rounds, start=1)
    ]
    return pd.concat(frames, ignore_index=True)


def _risks(problem: Problem, posterior: Posterior, level: float, threshold: float) -> pd.DataFrame:
    """`threshold` is a multiple of the usual level."""
    assert posterior.marginals is not None
    predictor, likelihood, usual = posterior.marginals.predictor, problem.likelihood, problem.outcome.usual
    bar = likelihood.link(np.array(threshold * usual))
    table = pd.DataFrame(
        {
            "risk": posterior.marginals.level,
            "lower": likelihood.inverse_link(predictor.quantile((1 - level) / 2)),
            "upper": likelihood.inverse_link(predictor.quantile((1 + level) / 2)),
            # No proportion is above a bar of more than one, whose logit is NaN.
            "exceedance": np.nan_to_num(predictor.above(bar)),
        }
    )
    table[~problem.exposed] = np.nan
    table.insert(0, "id", problem.ids)
    multiplier = np.where(likelihood.multiplier > 0, likelihood.multiplier, np.nan)
    return table.assign(
        observed=likelihood.values, expected=multiplier * usual, fitted_count=multiplier * table["risk"]
    )


def _regions(problem: Problem, posterior: Posterior, level: float) -> pd.DataFrame:
    assert posterior.marginals is not None and posterior.draws is not None
    likelihood = problem.likelihood
    draws, weights = (
        likelihood.inverse_link(posterior.draws.effects[PREDICTOR]),
        likelihood.multiplier * problem.exposed,
    )
    return regional_levels(problem.effects.regions, weights, posterior.marginals.level, draws, level)
