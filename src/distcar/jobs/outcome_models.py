"""What the `estimate` and `erf` jobs share: many models side by side, of which some may fail."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from distcar.compute import Compute
from distcar.data.assembly.geography import DEFAULT_NEIGHBOURS
from distcar.data.assembly.study import Study
from distcar.errors import FitError
from distcar.jobs.result import Result
from distcar.models.parts.outcome_estimator import OutcomeEstimator
from distcar.models.parts.outcome_fit import OutcomeFit, stacked
from distcar.spec import parse_spec
from distcar.spec.outcome import BY_OUTCOME, SIZES, OutcomeSpec, one_each

S = TypeVar("S", bound=OutcomeSpec)
E = TypeVar("E", bound=OutcomeEstimator[Any])


@dataclass(frozen=True)
class PosedModel:
    """An estimator and its checked input. `keys` and `label` tell it from the job's others."""

    estimator: OutcomeEstimator[Any]
    problem: Any
    keys: dict[str, Any]
    label: str


def filled_in(spec: S, study: Study, roles: Mapping[str, str], **more: Any) -> tuple[S, list[str]]:
    """The spec with the table's own headings for the columns of `roles`, and the neighbours that will be used."""
    roles = {"outcome": "outcome", **SIZES, **roles}
    settings = {
        name: [study.column(given, role) for given in getattr(spec, name)] for name, role in roles.items()
    } | more
    geography, notes = study.geography, []
    if geography.graph is None and geography.points is not None:
        settings["neighbours"] = spec.neighbours or max(min(DEFAULT_NEIGHBOURS, len(geography) - 1), 1)
    elif spec.neighbours is not None:
        settings["neighbours"] = None
        source = (
            "no places were given"
            if geography.graph is None
            else "the graph comes from the boundaries or the graph file"
        )
        notes.append(f"--neighbours had no effect: {source}.")
    # Checked again, since two spellings may have turned out to be one column.
    checked = parse_spec(spec.model_dump() | settings)
    assert isinstance(checked, type(spec))
    return checked, notes


def make_estimator(kind: type[E], spec: OutcomeSpec, outcome: int, **settings: Any) -> E:
    """With those of the spec's settings that it has, as they apply to one outcome."""
    own = {
        name: one_each(getattr(spec, name), name, spec.outcome, "outcome")[outcome] for name in ("outcome", *BY_OUTCOME)
    }
    settings = spec.model_dump() | own | {"graph": None} | settings
    return kind(**{field.name: settings[field.name] for field in dataclasses.fields(kind)})


def fit_all(
    models: Sequence[PosedModel], describe: Callable[[PosedModel, OutcomeFit], list[str]], compute: Compute
) -> tuple[list[tuple[PosedModel, OutcomeFit]], Result]:
    """The fits, and their results together. A model that cannot be fitted is reported, and the rest go on."""
    branches = {model.label: partial(_fit, model, describe) for model in models}
    fits: list[tuple[PosedModel, OutcomeFit]] = []
    failures: list[tuple[PosedModel, str]] = []
    for model, fit in zip(models, compute.side_by_side(branches), strict=True):
        if isinstance(fit, str):
            failures.append((model, fit))
        else:
            fits.append((model, fit))
        compute.report("models", len(fits) + len(failures), len(branches))
    if not fits:
        raise FitError(f"{failures[0][0].label}: {failures[0][1]}")

    diagnostics = {
        "fits": [model.keys | fit.diagnostics for model, fit in fits],
        "failed": [model.keys | {"error": why} for model, why in failures],
    }
    files: dict[str, Callable[[Path], None]] = {}
    for number, (_, fit) in enumerate(fits):
        if fit.chains is not None:
            # Numbered, since a column's name may not be a legal file name.
            name = diagnostics["fits"][number]["draws"] = f"draws/{number + 1}.nc"
            files[name] = fit.write_draws
    tables = {name: stacked([fit.tables[name] for _, fit in fits]) for name in fits[0][1].tables}
    warnings = [f"{model.label} could not be fitted, and is missing from the results. {why}" for model, why in failures]
    warnings += dict.fromkeys(warning for _, fit in fits for warning in fit.warnings)
    findings = [finding for model, fit in fits for finding in describe(model, fit)]
    return fits, Result(tables, findings, warnings, diagnostics, files)


def _fit(
    model: PosedModel, describe: Callable[[PosedModel, OutcomeFit], list[str]], compute: Compute
) -> OutcomeFit | str:
    """The fit, or why there is none."""
    try:
        fit = compute.step("fit", partial(model.estimator.solve, model.problem, compute))
    except FitError as error:
        return str(error)
    for finding in describe(model, fit):
        compute.announce(finding)
    return fit
