"""The `erf` job: one model for each outcome, exposure, shape and method."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, cast

import pandas as pd
from scipy.stats import false_discovery_control

from distcar.compute import Compute
from distcar.data.assembly.geography import DEFAULT_NEIGHBOURS
from distcar.data.assembly.study import Study
from distcar.errors import FitError
from distcar.jobs.erf_cautions import compare_methods, dependence_warnings
from distcar.jobs.result import Result
from distcar.models.erf.base import ErfEstimator
from distcar.models.erf.methods import METHODS
from distcar.models.erf.problem import Problem
from distcar.models.erf.tables import ErfFit
from distcar.models.parts.covariates import read_confounders
from distcar.spec import parse_spec
from distcar.spec.erf import ErfSpec, Method, Shape, one_each


@dataclass(frozen=True)
class Combination:
    estimator: ErfEstimator
    problem: Problem

    @property
    def keys(self) -> dict[str, Any]:
        problem, exposures = self.problem, [exposure.name for exposure in self.problem.exposures]
        return {
            "outcome": problem.outcome,
            "exposure": exposures,
            "method": self.estimator.name,
            "shape": problem.shape,
        }

    @property
    def label(self) -> str:
        shape = "" if self.problem.shape == "linear" else f" ({self.problem.shape})"
        return f"{self.problem.outcome} against {' and '.join(self.keys['exposure'])}{shape} by {self.estimator.name}"


@dataclass(frozen=True)
class ErfPlan:
    spec: ErfSpec
    combinations: list[Combination]
    notes: list[str]


def plan(spec: ErfSpec, study: Study) -> ErfPlan:
    """Check every model's input. The graph, the encoded confounders and their bins are made once for them all."""
    spec, notes = _filled_in(spec, study)
    graph = study.geography.neighbourhood(spec.neighbours)
    confounders = read_confounders(study, spec.confounders, spec.linear)
    each = range(len(spec.exposure))
    groups = [list(each)] if spec.joint else [[index] for index in each]
    combinations = []
    for outcome, exposures, shape, method in product(range(len(spec.outcome)), groups, spec.shape, spec.method):
        estimator = _estimator(spec, outcome, exposures, shape, method)
        combinations.append(Combination(estimator, estimator.pose(study, confounders, graph)))
        notes += combinations[-1].problem.notes
    if not confounders.flexible.names and len(spec.method) > 1:
        notes.append("With no confounders for a forest to learn from, every method fits the same model.")
    return ErfPlan(spec, combinations, list(dict.fromkeys(notes)))


def _filled_in(spec: ErfSpec, study: Study) -> tuple[ErfSpec, list[str]]:
    roles = {"outcome": "outcome", "exposure": "exposure", "expected": "expected count", "population": "population"}
    roles |= {"confounders": "confounder", "linear": "linear confounder", "measured": "measured exposure"}
    settings: dict[str, Any] = {
        setting: [study.column(name, role) for name in getattr(spec, setting)] for setting, role in roles.items()
    }
    settings["increment"] = one_each(spec.increment or [1.0], "increment", spec.exposure, "exposure")
    notes = []
    if study.geography.graph is None:
        settings["neighbours"] = spec.neighbours or max(min(DEFAULT_NEIGHBOURS, len(study.ids) - 1), 1)
    elif spec.neighbours is not None:
        settings["neighbours"] = None
        notes.append("--neighbours had no effect: the graph comes from the boundaries or the graph file.")
    # Checked again, since two spellings may have turned out to be one column.
    return cast(ErfSpec, parse_spec(spec.model_dump() | settings)), notes


def _estimator(spec: ErfSpec, outcome: int, exposures: list[int], shape: Shape, method: Method) -> ErfEstimator:
    settings = spec.model_dump()
    settings.update(shape=shape, graph=None)
    for name in ("outcome", "expected", "population", "censored_below"):
        settings[name] = one_each(settings[name], name, spec.outcome, "outcome")[outcome]
    for name in ("exposure", "increment", "error_sd", "measured"):
        values = one_each(settings[name], name, spec.exposure, "exposure")
        applies = settings[name] and (shape == "berkson" or name in ("exposure", "increment"))
        settings[name] = [values[index] for index in exposures] if applies else None
    estimator = METHODS[method]
    return estimator(**{field.name: settings[field.name] for field in dataclasses.fields(estimator)})


def run(plan: ErfPlan, compute: Compute) -> Result:
    """A model that cannot be fitted is reported, and the rest go on."""
    branches = {combination.label: partial(_fit, combination) for combination in plan.combinations}
    fits: list[tuple[Combination, ErfFit]] = []
    failures: list[tuple[Combination, str]] = []
    for combination, fit in zip(plan.combinations, compute.side_by_side(branches), strict=True):
        if isinstance(fit, str):
            failures.append((combination, fit))
        else:
            fits.append((combination, fit))
        compute.report("models", len(fits) + len(failures), len(branches))
    if not fits:
        raise FitError(f"{failures[0][0].label}: {failures[0][1]}")

    tables = {name: _stacked([fit.tables[name] for _, fit in fits]) for name in fits[0][1].tables}
    tables["effects"] = _with_q_values(tables["effects"])
    agreements, disagreements = compare_methods(
        [(combination.problem, combination.estimator.name, fit) for combination, fit in fits]
    )
    warnings = [
        *(
            f"{combination.label} could not be fitted, and is missing from the results. {why}"
            for combination, why in failures
        ),
        *disagreements,
        *dependence_warnings([combination.problem for combination, _ in fits], plan.spec.method),
        *(warning for _, fit in fits for warning in fit.warnings),
    ]
    findings = [*(finding for _, fit in fits for finding in fit.findings), *agreements]
    diagnostics: dict[str, Any] = {
        "converged": all(fit.diagnostics["converged"] for _, fit in fits),
        "fits": [combination.keys | fit.diagnostics for combination, fit in fits],
        "failed": [combination.keys | {"error": why} for combination, why in failures],
    }
    files = {}
    for number, (_, fit) in enumerate(fits):
        if fit.chains is not None:
            # Numbered, since a column's name may not be a legal file name.
            name = diagnostics["fits"][number]["draws"] = f"draws/{number + 1}.nc"
            files[name] = fit.write_draws
    kept = {name: table for name, table in tables.items() if len(table) or name == "effects"}
    return Result(kept, findings, list(dict.fromkeys(warnings)), diagnostics, files)


def _fit(combination: Combination, compute: Compute) -> ErfFit | str:
    """The fit, or why there is none."""
    try:
        fit = compute.step("fit", partial(combination.estimator.solve, combination.problem, compute))
    except FitError as error:
        return str(error)
    for finding in fit.findings:
        compute.announce(finding)
    return fit


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _with_q_values(effects: pd.DataFrame) -> pd.DataFrame:
    """Benjamini and Hochberg's adjustment, over the outcomes and exposures of each method and shape."""
    adjusted = effects.groupby(["method", "shape"])["p_value"].transform(false_discovery_control)
    return effects.assign(q_value=adjusted)
