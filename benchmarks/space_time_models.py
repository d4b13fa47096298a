"""Which space-time model predicts real panels best: a tenth of the cells, and the whole last period, are hidden.

The score is the mean log probability that a model gave to the hidden values, with its variances at their mode.
"""

from pathlib import Path
from typing import get_args

import numpy as np
from journal import run_tasks, study_arguments
from numpy.polynomial.hermite_e import hermegauss
from pages import markdown, publish
from real_panels import PANELS
from scipy.special import logsumexp

from distcar.compute import one_blas_thread
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.result import FitOptions
from distcar.spec.base import SpaceTime

NAMES = ["Glasgow admissions", "Glasgow sales", "Ohio", "England", "US"]


def score(data: Path, seed: int, panel: str, model: str) -> dict[str, float]:
    source, random = PANELS[panel], np.random.default_rng(seed)
    table, outcome = source.read(data), source.settings["outcome"]
    future = (table["year"] == table["year"].max()).to_numpy()
    cells = (random.random(len(table)) < 0.1) & ~future
    hidden = source.model(data, model, table.assign(**{outcome: table[outcome].mask(cells | future)}))
    fit = fit_laplace(hidden, FitOptions(effort="mode", marginals=True))

    truth, at, found = source.model(data, model).likelihood, fit.start.hyperparameters, fit.marginals.predictor
    points, weights = hermegauss(200)
    densities = [truth.log_density(found.mean + point * np.sqrt(found.variance), at) for point in points]
    scores = logsumexp(densities, axis=0, b=weights[:, None] / weights.sum())
    replicates = truth.sample(random.normal(found.mean, np.sqrt(found.variance), (200, len(table))), at, random)
    under, up_to = (replicates < truth.values).sum(axis=0), (replicates <= truth.values).sum(axis=0)
    inside = np.abs((under + random.random(len(table)) * (up_to - under + 1)) / 201 - 0.5) < 0.475
    return {
        "cells": scores[cells].mean(),
        "future": scores[future].mean(),
        "cells covered": inside[cells].mean(),
        "future covered": inside[future].mean(),
    }


def main() -> None:
    args = study_arguments(__doc__, "space-time-models").parse_args()
    tasks = ({"seed": args.seed, "panel": panel, "model": model} for panel in NAMES for model in get_args(SpaceTime))
    with one_blas_thread():
        scores = run_tasks(args.journal, tasks, lambda **task: score(args.data, **task))
    rows = []
    for kind, label in (("cells", "hidden cells"), ("future", "last period")):
        for panel, own in scores.groupby("panel", sort=False):
            pairs = zip(own[kind].max() - own[kind], own[f"{kind} covered"], strict=True)
            rows.append([panel, label, *(f"{100 * loss:.1f} ({covered:.0%})" for loss, covered in pairs)])
    publish(
        [markdown(["panel", "predicted", *(f"`{m}`" for m in get_args(SpaceTime))], rows, text=2)], args.write, first=-3
    )


if __name__ == "__main__":
    main()
