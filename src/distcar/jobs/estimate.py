"""The `estimate` job: one small-area model for each outcome."""

from dataclasses import dataclass, replace

from distcar.compute import Compute
from distcar.data.assembly.study import Study
from distcar.jobs.outcome_models import PosedModel, filled_in, fit_all, make_estimator
from distcar.jobs.result import Result
from distcar.models.estimate.small_area import SmallArea
from distcar.models.parts.covariates import read_covariates
from distcar.report.estimate_findings import estimate_findings
from distcar.spec.estimate import DEFAULT_PER, EstimateSpec
from distcar.spec.outcome import one_each


@dataclass(frozen=True)
class EstimatePlan:
    spec: EstimateSpec
    models: list[PosedModel]
    notes: list[str]


def plan(spec: EstimateSpec, study: Study) -> EstimatePlan:
    """Check every model's input. The graph and the encoded covariates are made once for them all."""
    per, weight = (
        (spec.per or DEFAULT_PER) if spec.population else None,
        spec.weight and study.column(spec.weight, "weight"),
    )
    spec, notes = filled_in(spec, study, {"covariates": "covariate"}, per=per, weight=weight)
    graph = study.geography.any_neighbourhood(spec.neighbours)
    covariates = read_covariates(study, spec.covariates, [], "covariate")
    thresholds = one_each(spec.threshold, "threshold", spec.outcome, "outcome")
    models = []
    for index, outcome in enumerate(spec.outcome):
        estimator = make_estimator(SmallArea, spec, index, threshold=thresholds[index])
        models.append(PosedModel(estimator, estimator.pose(study, covariates, graph), {"outcome": outcome}, outcome))
        notes += models[-1].problem.notes
    if spec.model == "car" and spec.trees != EstimateSpec.model_fields["trees"].default:
        notes.append("--trees had no effect: only --model car-forest grows a forest.")
    return EstimatePlan(spec, models, list(dict.fromkeys(notes)))


def run(plan: EstimatePlan, compute: Compute) -> Result:
    _, result = fit_all(plan.models, lambda _, fit: estimate_findings(fit.tables, plan.spec.level), compute)
    return replace(result, tables={name: table for name, table in result.tables.items() if len(table)})
