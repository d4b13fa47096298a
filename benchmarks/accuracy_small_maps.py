"""The coverage of CAR-Forest's 95% intervals on small maps, with and without their stretch.

    python benchmarks/accuracy_small_maps.py [--sets meuse] [--seeds 101,102]

Each seed deals the areas into five folds, twice.
"""

import argparse
import warnings
from pathlib import Path

import accuracy_sets as sets
import numpy as np
import pandas as pd
from pages import markdown

from distcar import DistcarWarning, make_model
from distcar.compute import Compute, Inline

TREES = 300


def held_out(name: str, problem: sets.Problem, rows: np.ndarray) -> pd.DataFrame:
    """Whether each area's value is within the limits, before and after the stretch."""
    sample, compute = problem.sample, Compute(Inline())
    model = make_model(name, log=problem.log, trees=TREES).fit_sample(sample.hiding(rows), compute)
    found, stretch = (
        model.predict_sample(sample.to_predict(rows), compute),
        model.fitted_.diagnostics["interval_stretch"],
    )
    values = np.array([sample.target[rows], found.lower, found.upper])
    value, lower, upper = np.log(values) if problem.log else values
    reach = np.abs(2 * value - lower - upper) / (upper - lower)
    return pd.DataFrame({"before": reach * stretch <= 1, "after": reach <= 1, "stretch": stretch})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--sets", default="meuse,glasgow")
    parser.add_argument("--seeds", default="101,102,103,104")
    args = parser.parse_args()
    warnings.simplefilter("ignore", DistcarWarning)
    lines = []
    for data in args.sets.split(","):
        problems = [sets.load(data, args.data, int(seed)) for seed in args.seeds.split(",")]
        for name in ("car-forest", "sar-forest"):
            splits = [held_out(name, problem, rows) for problem in problems for rows in problem.splits]
            before, after, stretch = pd.concat(splits).mean()
            worst = min(split["after"].mean() for split in splits)
            figures = [f"{before:.3f}", f"{after:.3f}", f"{worst:.3f}", f"{stretch:.2f}"]
            lines.append([data.title(), f"`{name}`", str(len(splits)), *figures])
    print(markdown(["data", "model", "splits", "unstretched", "coverage", "worst split", "mean stretch"], lines))


if __name__ == "__main__":
    main()
