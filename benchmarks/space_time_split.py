"""The split against the whole factorisation, on real panels with and without gaps. Each is a complete fit."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from journal import run_tasks, study_arguments
from pages import markdown, publish
from real_panels import PANELS

from distcar.compute import one_blas_thread
from distcar.posterior import calibration
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.result import FitOptions

GAPS = {
    "as it is": lambda table, random: np.zeros(len(table), dtype=bool),
    "a fifth of the cells hidden": lambda table, random: random.random(len(table)) < 0.2,
    "counts under 10 hidden": lambda table, random: table["observed"] < 10,
    "the north hidden before 2008": lambda table, random: (table["northing"] > 380_000) & (table["year"] < 2008),
}
# The last says whether a whole factorisation is taken to be too dear even once, as it is for Spain.
CASES = [
    ("Glasgow sales", "as it is", "type-4", False),
    ("Ohio", "counts under 10 hidden", "type-2", False),
    ("Ohio", "counts under 10 hidden", "type-3", False),
    ("England", "as it is", "ar1", False),
    ("England", "a fifth of the cells hidden", "mixed", False),
    ("England", "the north hidden before 2008", "type-4", False),
    ("Scotland", "as it is", "ar1", False),
    ("England", "the north hidden before 2008", "type-4", True),
]


def compare(data: Path, seed: int, panel: str, gaps: str, model: str, by_draws: bool) -> dict[str, float]:
    source = PANELS[panel]
    table, outcome = source.read(data), source.settings["outcome"]
    table[outcome] = table[outcome].mask(GAPS[gaps](table, np.random.default_rng(seed)))
    latent, affordable = source.model(data, model, table), calibration.MOST_OPERATIONS_ONCE
    calibration.MOST_OPERATIONS_ONCE = 0 if by_draws else affordable
    split = fit_laplace(replace(latent, split=True))
    calibration.MOST_OPERATIONS_ONCE = affordable
    whole = fit_laplace(replace(latent, split=False), FitOptions(split.start))
    ours, exact = split.marginals.predictor, whole.marginals.predictor
    errors = np.sqrt(ours.variance / exact.variance) - 1
    first, second = (pd.DataFrame(fit.parameters()) for fit in (split, whole))
    return {
        "missing": 1 - latent.likelihood.informative.mean(),
        "means": np.abs((ours.mean - exact.mean) / np.sqrt(exact.variance)).max(),
        "rms": np.sqrt(np.mean(errors**2)),
        "most": np.abs(errors).max(),
        "parameters": ((first[1] - second[1]) / second[2]).abs().max(),
    }


def main() -> None:
    args = study_arguments(__doc__, "space-time-split").parse_args()
    tasks = (
        {"seed": args.seed, **dict(zip(("panel", "gaps", "model", "by_draws"), case, strict=True))} for case in CASES
    )
    with one_blas_thread():
        found = run_tasks(args.journal, tasks, lambda **task: compare(args.data, **task))
    rows = [
        [
            f"{r.panel}, {r.gaps}{', corrected by draws' * r.by_draws}",
            f"`{r.model}`",
            f"{r.missing:.0%}",
            f"{r.means:.3f}",
            f"{r.rms:.1%}",
            f"{r.most:.1%}",
            f"{r.parameters:.2f}",
        ]
        for r in found.itertuples()
    ]
    headings = [
        "panel",
        "model",
        "empty cells",
        "largest error in a mean (sds)",
        "typical error in an sd",
        "largest error in an sd",
        "largest error in a parameter (sds)",
    ]
    publish([markdown(headings, rows, text=2)], args.write, first=-2)


if __name__ == "__main__":
    main()
