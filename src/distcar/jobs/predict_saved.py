"""The predict job with a saved model: nothing is fitted."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distcar.archive import written_by
from distcar.compute import Compute
from distcar.data.assembly.regions import Regions, read_regions
from distcar.data.assembly.study import Study
from distcar.data.reading.columns import Withheld
from distcar.data.reading.ids import as_ids, match_ids
from distcar.errors import InputError, some_of
from distcar.evaluation.scores import score
from distcar.jobs.modelling import TUNABLE, amount, by_region, flag, is_given
from distcar.jobs.result import Result
from distcar.models.predict.base import Predictor
from distcar.models.predict.limits import within_bounds
from distcar.models.predict.registry import load_model
from distcar.models.predict.sample import Sample
from distcar.spec import PredictSpec, StudySpec

# Besides how to read the table, this is all that can still be chosen.
HONOURED = {*StudySpec.model_fields, "kind", "target", "from_model"} - {"space_time"}


@dataclass(frozen=True)
class SavedModelPlan:
    spec: PredictSpec
    model: Predictor[Any]
    saved_by: str
    sample: Sample
    regions: Regions | None
    notes: list[str]
    bounds: Withheld


def plan(spec: PredictSpec, study: Study) -> SavedModelPlan:
    assert spec.from_model is not None
    if fixed := [flag(name) for name in PredictSpec.model_fields if name not in HONOURED and is_given(spec, name)]:
        raise InputError(f"A saved model is already fitted, so {some_of(fixed)} cannot apply. Use one or the other.")
    if len(spec.target) > 1:
        raise InputError("A saved model predicts one target. Give at most one, to compare the predictions with.")
    model = load_model(spec.from_model).set_params(level=spec.level)
    fitted, regions = model.fitted_, study.geography.regions
    notes: list[str] = []
    own = _own_regions(model, study, notes) if model.region else None
    if own is not None:
        labels = pd.Categorical.from_codes(own.of_area[study.areas], own.names)
        study, regions = replace(study, table=study.table.assign(**{own.column: labels})), regions or own
    if study.region and (own is None or own.column != study.region):
        notes.append(
            f"--region only groups the results: the saved model was not fitted with regions of {study.region}."
        )
    sample = Sample.from_study(study, fitted.features, labels=None if spec.id else list(study.ids))
    target = study.column(spec.target[0], "target") if spec.target else fitted.target_name
    sample = sample.with_target(study.numbers(target, "target") if spec.target else sample.target, target)
    model.encode(sample)

    settings = {name: [value] for name, value in model.get_params().items() if name in TUNABLE and value is not None}
    resolved = {"target": [target], "model": model.name, "features": fitted.features, "log": model.log, **settings}
    saved_by = written_by(Path(spec.from_model))
    bounds = study.withheld(target) if target in study.table else Withheld.nothing(len(sample))
    return SavedModelPlan(spec.model_copy(update=resolved), model, saved_by, sample, regions, notes, bounds)


def _own_regions(model: Predictor[Any], study: Study, notes: list[str]) -> Regions:
    """The regions that the model was fitted with are labels even without --region, and get the model's spelling."""
    name = model.fitted_.features[-1]
    column = study.column(name, "region")
    regions = read_regions(as_ids(study.table[column]), study.ids, column, study.source, notes)
    respelled = dict(match_ids(regions.names, model.fitted_.encoder.levels.get(name, ())).respelled)
    return replace(regions, names=np.array([respelled.get(label, label) for label in regions.names], dtype=object))


def run(plan: SavedModelPlan, compute: Compute) -> Result:
    model, sample, name = plan.model, plan.sample, plan.sample.target_name
    found = model.predict_sample(sample.to_predict(np.arange(len(sample))), compute)
    found = within_bounds(found, plan.bounds, sample.target, plan.spec.level, model.log)
    predictions = sample.beside(found).assign(target=name)
    unit = "areas" if sample.periods is None else "rows"
    findings = [
        f"The saved {model.name} model, fitted on {model.fitted_.areas:,} areas, predicted {name} for "
        f"{len(sample):,} {unit}. The median prediction is {amount(float(np.median(found.value)))}."
    ]
    diagnostics: dict[str, Any] = {"model": model.name, "saved_by": plan.saved_by, "areas_predicted": len(sample)}
    if sample.known.any():
        scores = diagnostics["scores"] = score(predictions[sample.known])
        findings.append(
            f"In the {sample.known.sum():,} {unit} with an observed value the RMSE is {amount(scores['rmse'])}, and "
            f"{scores['coverage']:.1%} of the intervals hold it. This flatters the model if it was fitted on them."
        )
    tables = {"predictions": predictions}
    if plan.regions is not None:
        tables["predictions_by_region"] = by_region(predictions, plan.regions, sample).assign(target=name)
    if model.parameters_ is not None:
        tables["parameters"] = model.parameters_.assign(target=name)
    return Result(tables, findings, model.cautions(sample), diagnostics)
