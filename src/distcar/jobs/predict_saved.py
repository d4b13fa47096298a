"""The predict job with a saved model: nothing is fitted."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distcar.archive import written_by
from distcar.compute import Compute
from distcar.data.assembly.study import Study
from distcar.errors import InputError, some_of
from distcar.evaluation.scores import score
from distcar.jobs.modelling import TUNABLE, amount, flag, is_given
from distcar.jobs.result import Result
from distcar.models.predict.base import Predictor
from distcar.models.predict.registry import load_model
from distcar.models.predict.sample import Sample
from distcar.spec import PredictSpec, StudySpec

# Besides how to read the table, this is all that can still be chosen.
HONOURED = {*StudySpec.model_fields, "kind", "target", "from_model"}


@dataclass(frozen=True)
class SavedModelPlan:
    spec: PredictSpec
    model: Predictor[Any]
    saved_by: str
    sample: Sample
    notes: list[str]


def plan(spec: PredictSpec, study: Study) -> SavedModelPlan:
    assert spec.from_model is not None
    if fixed := [flag(name) for name in PredictSpec.model_fields if name not in HONOURED and is_given(spec, name)]:
        raise InputError(f"A saved model is already fitted, so {some_of(fixed)} cannot apply. Use one or the other.")
    if len(spec.target) > 1:
        raise InputError("A saved model predicts one target. Give at most one, to compare the predictions with.")
    model = load_model(spec.from_model).set_params(level=spec.level)
    fitted = model.fitted_
    sample = Sample.from_study(study, fitted.features, labels=None if spec.id else list(study.ids))
    target = study.column(spec.target[0], "target") if spec.target else fitted.target_name
    sample = sample.with_target(study.numbers(target, "target") if spec.target else sample.target, target)
    model.encode(sample)

    settings = {name: [value] for name, value in model.get_params().items() if name in TUNABLE and value is not None}
    resolved = {"target": [target], "model": model.name, "features": fitted.features, "log": model.log, **settings}
    return SavedModelPlan(spec.model_copy(update=resolved), model, written_by(Path(spec.from_model)), sample, [])


def run(plan: SavedModelPlan, compute: Compute) -> Result:
    model, sample, name = plan.model, plan.sample, plan.sample.target_name
    found = model.predict_sample(sample.to_predict(np.arange(len(sample))), compute)
    predictions = found.beside(sample.ids, sample.target).assign(target=name)
    findings = [
        f"The saved {model.name} model, fitted on {model.fitted_.areas:,} areas, predicted {name} for "
        f"{len(sample):,} areas. The median prediction is {amount(float(np.median(found.value)))}."
    ]
    diagnostics: dict[str, Any] = {"model": model.name, "saved_by": plan.saved_by, "areas_predicted": len(sample)}
    if sample.known.any():
        scores = diagnostics["scores"] = score(predictions[sample.known])
        findings.append(
            f"In the {sample.known.sum():,} areas with an observed value the RMSE is {amount(scores['rmse'])}, and "
            f"{scores['coverage']:.1%} of the intervals hold it. This flatters the model if it was fitted on them."
        )
    tables = {"predictions": predictions}
    if model.parameters_ is not None:
        tables["parameters"] = model.parameters_.assign(target=name)
    return Result(tables, findings, model.cautions(sample), diagnostics)
