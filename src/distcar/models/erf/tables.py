"""A method's estimate becomes the tables, findings and warnings that users see."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from distcar.archive import checkpointed
from distcar.arrays import Floats
from distcar.errors import FitError, InputError
from distcar.graph import morans_i
from distcar.models.erf.problem import Problem
from distcar.models.erf.wording import describe_curve, describe_effect, sampling_warnings
from distcar.posterior.result import Chains, Posterior

ITERATION_POINTS = 21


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


@checkpointed
@dataclass(frozen=True)
class ErfFit:
    tables: dict[str, pd.DataFrame]
    findings: tuple[str, ...]
    warnings: tuple[str, ...]
    diagnostics: dict[str, Any]
    chains: Chains | None
    parameter_names: tuple[str, ...]

    def write_draws(self, path: Path) -> None:
        import xarray

        if self.chains is None:
            raise InputError("There are no draws to save: fit with engine='pymc'.")
        chains, draws, _ = self.chains.values.shape
        axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
        # Names go in a coordinate, since netCDF restricts what a variable may be called.
        posterior = xarray.Dataset(
            {"parameters": (("chain", "draw", "name"), self.chains.values)}, axes | {"name": list(self.parameter_names)}
        )
        statistics = xarray.Dataset({"diverging": (("chain", "draw"), self.chains.diverging)}, axes)
        posterior.to_netcdf(path, group="posterior", engine="h5netcdf")
        statistics.to_netcdf(path, mode="a", group="sample_stats", engine="h5netcdf")


def tabulate(problem: Problem, estimate: Estimate, method: str, *, level: float, threshold: float, seed: int) -> ErfFit:
    posterior = estimate.posterior
    if not (np.isfinite(posterior.coefficients).all() and np.isfinite(posterior.covariance).all()):
        raise FitError(f"{method} gave no finite estimate for '{problem.outcome}'. Look for extreme values.")
    whole = {
        "risks": _risks(problem, posterior, level, threshold),
        "parameters": _parameters(problem, posterior, level),
        "fit": _fit(problem, estimate, seed),
        "importance": pd.DataFrame(
            sorted(estimate.importance.items(), key=lambda item: -item[1]), columns=["feature", "importance"]
        ),
    }
    parts: dict[str, list[pd.DataFrame]] = {}
    findings = []
    for index, exposure in enumerate(problem.exposures):
        own = {
            "effects": _effects(problem, posterior, index, level),
            "erf": _curve(problem, posterior, index, level),
            "iterations": _iterations(problem, estimate, index),
        }
        keys = {"outcome": problem.outcome, "exposure": exposure.name, "method": method}
        for name, table in (own | whole).items():
            labelled = table.assign(**keys, shape=problem.shape)
            # The columns that identify a model come first, except in the file that `predict` also writes.
            order = [*table, *keys, "shape"] if name == "parameters" else [*keys, *table, "shape"]
            parts.setdefault(name, []).append(labelled[order])
        if problem.shape == "smooth":
            middle = np.quantile(exposure.values[problem.exposed], [0.05, 0.95])
            rows = np.diff(problem.curve_rows(index, middle, len(posterior.names)), axis=0)
            findings.append(describe_curve(problem, exposure, method, middle, posterior.contrasts(rows, level), level))
        else:
            findings.append(describe_effect(problem, exposure, method, own["effects"].iloc[0], level))

    tables = {name: pd.concat(frames, ignore_index=True) for name, frames in parts.items()}
    diagnostics = {**whole["fit"].to_dict("records")[0], **estimate.diagnostics}
    warnings = [*estimate.warnings, *sampling_warnings(whole["parameters"], posterior.chains)]
    if posterior.chains is not None:
        diagnostics |= {
            "largest_r_hat": float(whole["parameters"]["r_hat"].max()),
            "smallest_ess": float(whole["parameters"]["ess"].min()),
            "divergences": int(posterior.chains.diverging.sum()),
        }
    about = f"{method}, {problem.outcome} against {' and '.join(x.name for x in problem.exposures)}"
    return ErfFit(
        tables,
        tuple(findings),
        tuple(f"{about}: {warning}" for warning in warnings),
        diagnostics,
        posterior.chains,
        (*posterior.names, *posterior.hyperparameter_names),
    )


def _effects(problem: Problem, posterior: Posterior, index: int, level: float) -> pd.DataFrame:
    width, increment = len(posterior.names), problem.exposures[index].increment
    slope = posterior.contrasts(np.eye(width)[[problem.slope_at(index, width)]], level)
    with np.errstate(over="ignore"):
        ratios = np.exp(increment * np.array([slope.mean, slope.lower, slope.upper]))
    table = pd.DataFrame({"coefficient": slope.mean, "sd": slope.sd, "increment": float(increment)})
    table = table.assign(rr=ratios[0], lower=ratios[1], upper=ratios[2], p_value=2 * ndtr(-abs(slope.mean / slope.sd)))
    return table.iloc[:0] if problem.shape == "smooth" else table


def _curve(problem: Problem, posterior: Posterior, index: int, level: float) -> pd.DataFrame:
    grid = problem.grid(index)
    curve = posterior.contrasts(problem.curve_rows(index, grid, len(posterior.names)), level)
    return pd.DataFrame(
        {"x": grid, "rr": np.exp(curve.mean), "lower": np.exp(curve.lower), "upper": np.exp(curve.upper)}
    )


def _iterations(problem: Problem, estimate: Estimate, index: int) -> pd.DataFrame:
    grid = problem.grid(index, ITERATION_POINTS)
    rounds = estimate.rounds or ((estimate.posterior.coefficients, np.nan),)
    frames = [
        pd.DataFrame({"iteration": number, "change": change, "x": grid}).assign(
            rr=np.exp(problem.curve_rows(index, grid, len(coefficients)) @ coefficients)
        )
        for number, (coefficients, change) in enumerate(rounds, start=1)
    ]
    return pd.concat(frames, ignore_index=True)


def _risks(problem: Problem, posterior: Posterior, level: float, threshold: float) -> pd.DataFrame:
    assert posterior.areas is not None
    predictor = posterior.areas.predictor
    table = pd.DataFrame(
        {
            "risk": posterior.areas.risk,
            "lower": np.exp(predictor.quantile((1 - level) / 2)),
            "upper": np.exp(predictor.quantile((1 + level) / 2)),
            "exceedance": predictor.above(np.log(threshold)),
        }
    )
    table[~problem.exposed] = np.nan
    table.insert(0, "id", problem.ids)
    expected = np.where(problem.likelihood.expected > 0, problem.likelihood.expected, np.nan)
    return table.assign(observed=problem.likelihood.counts, expected=expected, fitted_count=expected * table["risk"])


def _parameters(problem: Problem, posterior: Posterior, level: float) -> pd.DataFrame:
    """Penalised coefficients are left out: they mean nothing one at a time."""
    table = pd.DataFrame(posterior.parameters(level), columns=["name", "mean", "sd", "lower", "upper"])
    if posterior.chains is not None:
        table = table.assign(r_hat=posterior.chains.r_hat, ess=posterior.chains.effective_size)
    model = problem.model
    assert model.linear is not None
    penalised = range(1 + len(model.linear.names), len(posterior.names) - len(model.noisy))
    return table.drop(index=penalised)


def _fit(problem: Problem, estimate: Estimate, seed: int) -> pd.DataFrame:
    areas = estimate.posterior.areas
    assert areas is not None and areas.statistics is not None and areas.risk is not None
    fitted = np.where(problem.live, problem.likelihood.expected * areas.risk, np.nan)
    residuals = (problem.likelihood.counts - fitted) / np.sqrt(fitted)
    moran = morans_i(residuals, problem.graph.adjacency, seed=seed)
    row = {
        name: getattr(areas.statistics, name) for name in ("mean_deviance", "deviance_at_mean", "dic", "waic", "p_w")
    }
    row |= {"moran_i": moran.statistic, "moran_p": moran.p_value}
    row |= {"iterations": max(len(estimate.rounds), 1), "converged": estimate.converged}
    return pd.DataFrame([row | {"areas": int(problem.live.sum())}])
