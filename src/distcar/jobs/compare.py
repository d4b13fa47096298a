"""The compare job: several models predict the same held-out areas."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from distcar.arrays import Ints
from distcar.compute import Compute
from distcar.data.assembly.study import Study
from distcar.data.names import counted
from distcar.errors import FitError, InputError
from distcar.evaluation.cross_validation import cross_predict
from distcar.evaluation.scores import coverage_caution, gap_to_best, score_by
from distcar.evaluation.tuning import Recipe
from distcar.jobs.modelling import (
    amount,
    features_of,
    is_given,
    make_recipe,
    resolved_settings,
    settings_notes,
)
from distcar.jobs.result import Result
from distcar.models.predict.folds import Scheme, check_folds, default_scheme, make_folds, random_holdout
from distcar.models.predict.sample import Sample
from distcar.spec import CompareSpec
from distcar.spec.outcome import refuse_repeats

FOLDS = 5
QUICK_MODELS = ("linear", "car", "forest", "car-forest", "lag-forest")
PANEL_MODELS = ("auto", "car", "car-forest")


@dataclass(frozen=True)
class ComparePlan:
    """`sample` has only the areas with a target. `repeats` has the folds of each repeat."""

    spec: CompareSpec
    recipes: list[Recipe]
    sample: Sample
    repeats: list[list[Ints]]
    groups: np.ndarray | None
    notes: list[str]


def plan(spec: CompareSpec, study: Study) -> ComparePlan:
    target = study.column(spec.target, "target")
    refuse_repeats(spec.models, "models")
    areas, notes = features_of(spec, study, [target])
    whole = areas.with_target(study.numbers(target, "target"), target)
    sample = whole.observed()
    if len(sample) < len(whole):
        unit = "areas" if whole.periods is None else "rows"
        notes.append(f"{len(whole) - len(sample):,} {unit} have no {target}, so they are neither fitted nor scored.")
    group = study.column(spec.group, "group") if spec.group else study.region
    groups = study.table[group].to_numpy()[whole.known] if group else None
    if group and group == study.period and sample.periods is not None:
        groups = sample.periods.names[sample.periods.of_row]

    sample.check_target(spec.log)
    scheme = spec.cv or ("random" if spec.holdout else default_scheme(whole))
    repeats = _split(spec, sample, scheme)
    largest = repeats[0][0] if scheme == "forecast" else max((rows for folds in repeats for rows in folds), key=len)
    recipes, skipped = _recipes(spec, study, sample.hiding(largest, onward=scheme == "forecast"), scheme)
    notes += [*skipped, *settings_notes(spec, recipes, sample)]
    if is_given(spec, "inner_folds") and not any(recipe.cross_validates for recipe in recipes):
        notes.append("--inner-folds had no effect: nothing is tuned.")

    resolved: dict[str, object] = {
        "target": target,
        "group": group,
        "models": [recipe.model.name for recipe in recipes],
    }
    if spec.holdout is None:
        resolved |= {"folds": spec.folds or FOLDS, "cv": scheme}
    spec = spec.model_copy(update=resolved | resolved_settings(spec, recipes, sample))
    return ComparePlan(spec, recipes, sample, repeats, groups, notes)


def _split(spec: CompareSpec, sample: Sample, scheme: Scheme) -> list[list[Ints]]:
    if spec.holdout is not None:
        if spec.folds is not None or scheme != "random":
            raise InputError(
                "--holdout makes random splits in place of folds. Leave out either it, or --folds and --cv."
            )
        return [[random_holdout(sample, spec.holdout, spec.seed, repeat)] for repeat in range(spec.repeats)]
    if scheme == "forecast" and spec.repeats > 1:
        raise InputError("Forecasts of the latest periods are the same each time. Leave out --repeats, or change --cv.")
    count = spec.folds or FOLDS
    check_folds(sample, count, scheme)
    return [make_folds(sample, count, scheme, spec.seed, repeat) for repeat in range(spec.repeats)]


def _recipes(spec: CompareSpec, study: Study, training: Sample, scheme: Scheme) -> tuple[list[Recipe], list[str]]:
    """A model that was asked for must suit the data; a default one that does not is passed over with a note."""
    recipes, reasons = [], {}
    for name in spec.models or (QUICK_MODELS if study.periods is None else PANEL_MODELS):
        recipe = make_recipe(name, spec, study, spec.inner_folds, scheme)
        if recipe.model.cross_validates and is_given(spec, "inner_folds"):
            recipe.model.set_params(folds=spec.inner_folds)
        try:
            recipe.check(training)
        except InputError as error:
            if spec.models:
                raise
            reasons[name] = str(error)
        else:
            recipes.append(recipe)
    if not recipes:
        raise InputError(next(iter(reasons.values())))
    return recipes, [f"Left out {name}. {reason}" for name, reason in reasons.items()]


def run(plan: ComparePlan, compute: Compute) -> Result:
    branches = {recipe.model.name: partial(_try_model, plan, recipe) for recipe in plan.recipes}
    outcomes = dict(zip(branches, compute.side_by_side(branches), strict=True))
    found = {name: rows for name, rows in outcomes.items() if not isinstance(rows, str)}
    failures = {name: reason for name, reason in outcomes.items() if isinstance(reason, str)}
    warnings = [f"{name} could not be scored. {reason}" for name, reason in failures.items()]
    if not found:
        raise FitError(" ".join(warnings))
    held_out = pd.concat(found.values(), ignore_index=True)

    by_repeat = score_by(held_out, ["model", "repeat"]).drop(columns=["repeat", "areas"])
    scores = by_repeat.groupby("model", sort=False, as_index=False).mean()
    blocks = "fold" if plan.spec.cv in ("spatial", "forecast") else "id"
    scores = scores.merge(gap_to_best(held_out, scores["model"][scores["rmse"].idxmin()], blocks), on="model")
    tables = {
        "scores": scores,
        "scores_by_fold": score_by(held_out, ["model", "repeat", "fold"]),
        "validation": held_out.filter(
            ["id", "period", "observed", "prediction", "lower", "upper", "model", "repeat", "fold"]
        ),
    }
    if plan.groups is not None:
        tables["scores_by_group"] = score_by(held_out.assign(group=plan.groups[held_out["row"]]), ["model", "group"])
    warnings += [caution for name, rows in found.items() for caution in coverage_caution(name, rows, plan.spec.level)]
    diagnostics = {"areas": len(plan.sample.by_area()), "design": _design(plan), "failed": failures}
    return Result(tables, _findings(plan, scores), warnings, diagnostics)


def _try_model(plan: ComparePlan, recipe: Recipe, compute: Compute) -> pd.DataFrame | str:
    """The model's held-out predictions, or why there are none."""
    folds = [rows for repeat in plan.repeats for rows in repeat]
    places = np.array([(r, f) for r, repeat in enumerate(plan.repeats, 1) for f in range(1, len(repeat) + 1)])
    try:
        found = compute.step("held out", partial(cross_predict, recipe, plan.sample, folds, compute))
    except (FitError, InputError, np.linalg.LinAlgError) as error:
        return str(error)
    repeat, fold = places[found["fold"]].T
    return found.assign(model=recipe.model.name, repeat=repeat, fold=fold).sort_values(["repeat", "row"])


def _design(plan: ComparePlan) -> str:
    spec = plan.spec
    count = len(plan.repeats[0])
    named = {"areas": f"{count} folds of whole areas", "forecast": f"{counted(count, 'forecast')} from earlier periods"}
    once = (
        named.get(str(spec.cv), f"{count} {spec.cv} folds")
        if spec.holdout is None
        else f"a random {spec.holdout:.0%} held out"
    )
    return once if spec.repeats == 1 else f"{once}, {spec.repeats} times over"


def _findings(plan: ComparePlan, scores: pd.DataFrame) -> list[str]:
    best, *others = scores.sort_values("rmse", kind="stable").itertuples()
    findings = [
        f"With {_design(plan)}, {best.model} predicts {plan.spec.target} {'best, ' if others else ''}with an RMSE of "
        f"{amount(best.rmse)}; {best.coverage:.1%} of its {100 * plan.spec.level:g}% intervals hold the true value."
    ]
    for other in others:
        verdict = "" if other.gap > 2 * other.gap_se else ", which is within noise"
        findings.append(f"{other.model}: {amount(other.rmse)}, or {other.rmse / best.rmse - 1:.1%} more{verdict}.")
    return findings
