"""What the predict job adds for areas by periods: tests that mimic the rows to predict, and findings about them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distcar.compute import Compute
from distcar.errors import FitError, InputError
from distcar.evaluation.cross_validation import check_fold_count, cross_predict
from distcar.evaluation.scores import score
from distcar.evaluation.tuning import Recipe, thinned
from distcar.jobs.modelling import amount
from distcar.models.predict.base import Predictor
from distcar.models.predict.panel.gaps import gaps_of, wanted_designs
from distcar.models.predict.panel.stack import partition_for
from distcar.models.predict.sample import Sample
from distcar.spec import PredictSpec

REFIT_TREES = 200
# By design: what is predicted, and what was done to test that.
_WORDS = {
    "random": ("in areas that have other periods", "With its own value hidden, and the area's other periods known"),
    "areas": ("in areas with no value in any period", "With all of an area's periods hidden"),
    "forecast": ("in periods with no value in any area", "In forecasts of {} made from earlier periods alone"),
}


def mimicking_tests(
    model: Predictor[Any], sample: Sample, spec: PredictSpec, compute: Compute
) -> tuple[pd.DataFrame, list[str]]:
    """Held-out rows with their `design`, and warnings about the kinds of row that could not be tested."""
    held_out, parts, reasons = model.validation_, [], {}
    assert held_out is not None
    designs, count = wanted_designs(sample, spec.cv), spec.folds or check_fold_count(len(held_out))
    if "validation" in model.tables_:
        parts = [model.tables_["validation"]]
        reasons = {one: "There are too few periods." for one in designs if one not in set(parts[0]["design"])}
    for design in () if parts else designs:
        try:
            partition, alike = partition_for(sample, design, count, spec.cv, spec.seed)
            if design == "random":
                parts.append(held_out[alike[sample.known]].assign(design=design))
                continue
            recipe, inner = Recipe(thinned(model.with_settings(), REFIT_TREES), cv=design), compute.within(design)
            found = inner.step("held out", partial(cross_predict, recipe, sample, partition.folds, inner))
            parts.append(found.sort_values("row").drop(columns=["row", "fold"]).assign(design=design))
        except (FitError, InputError, np.linalg.LinAlgError) as error:
            reasons[design] = str(error)
    warnings = [f"The predictions {_WORDS[design][0]} are untested. {reason}" for design, reason in reasons.items()]
    return pd.concat(
        [part for part in parts if len(part)] or [held_out.assign(design="random")], ignore_index=True
    ), warnings


def panel_findings(model: str, sample: Sample, tested: pd.DataFrame, level: float) -> list[str]:
    assert sample.periods is not None
    name, gaps, observed = sample.target_name, gaps_of(sample), sample.observed()
    source = (
        f"{len(observed):,} rows that have it ({len(observed.by_area()):,} areas, {len(np.unique(observed.times)):,} "
        "periods)"
    )
    kinds = [f"{np.sum(gaps == one):,} {_WORDS[one][0]}" for one in wanted_designs(sample) if one in gaps]
    findings = [
        f"{model} predicted {name} for {np.sum(~sample.known):,} rows from the {source}: {'; '.join(kinds)}."
        if kinds
        else f"No row lacks {name}, so {model} predicted each of the {source} from the others."
    ]
    for design, rows in tested.groupby("design", sort=False):
        scores, periods = score(rows), [one for one in sample.periods.names if one in set(rows["period"].unique())]
        span = periods[0] if len(periods) == 1 else f"{periods[0]} to {periods[-1]}"
        findings.append(
            f"{_WORDS[str(design)][1].format(span)}, {name} is typically missed by {amount(scores['mae'])} (RMSE "
            f"{amount(scores['rmse'])}), and {scores['coverage']:.1%} of the {100 * level:g}% intervals hold the true "
            "value."
        )
    if "forecast" in gaps:
        findings.append(
            "A forecast's error is partly shared by all areas, so in one period far more or far fewer of the intervals "
            "may hold."
        )
    return findings
