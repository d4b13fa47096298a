"""Tuning CAR-Forest on Scottish house prices.

python benchmarks/tuning.py whole    the paper's whole grid by successive halving, timed with the final fit
python benchmarks/tuning.py small    a small grid both ways: how far from the exhaustive best is halving's choice?
"""

import argparse
import time
import warnings
from contextlib import nullcontext
from pathlib import Path

import accuracy_sets

from distcar import CarForest, DistcarWarning
from distcar.compute import Compute, Threads, one_blas_thread
from distcar.evaluation.tuning import Recipe, search_grid
from distcar.models.predict.sample import Sample

ITERATIONS = [1, 2, 3, 4, 5]
WHOLE = {"neighbours": [3, 5, 7, 9], "mtry": [10, 20, 30, 40, 51], "min_node": [1, 5, 10], "iterations": ITERATIONS}
SMALL = {"neighbours": [3, 9], "mtry": [10, 30], "min_node": [5, 10], "iterations": ITERATIONS}


def whole(sample: Sample, compute: Compute, trees: int, folds: int) -> None:
    started, cpu = time.perf_counter(), time.process_time()
    best = Recipe(CarForest(log=True, trees=trees), WHOLE, folds).fit(sample, compute)
    elapsed, cpu = time.perf_counter() - started, time.process_time() - cpu
    scores = best.tables_["tuning"]
    print(scores.groupby(["rung", "folds", "trees_grown"]).size().rename("settings").to_string())
    print(scores.head(10).to_string(index=False))
    print(f"{len(scores)} settings, {folds} folds: {elapsed:.0f} s ({cpu:.0f} s of CPU in this process)")


def small(sample: Sample, compute: Compute, trees: int, folds: int) -> None:
    tables = {}
    for search in ("halving", "exhaustive"):
        recipe, started = Recipe(CarForest(log=True, trees=trees), SMALL, folds, search=search), time.process_time()
        tables[search] = search_grid(recipe, sample, compute.within(search))[1].set_index(list(SMALL))["rmse"]
        chosen = dict(zip(SMALL, map(int, tables[search].index[0]), strict=True))
        print(f"{search}: chose {chosen}; {time.process_time() - started:.0f} s of CPU")
    exhaustive = tables["exhaustive"]
    print(exhaustive.xs(ITERATIONS[-1], level="iterations").round().to_string())
    print(f"Halving's choice is {exhaustive[tables['halving'].index[0]] / exhaustive.min() - 1:.2%} above the best.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["whole", "small"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--trees", type=int, help="default: 1,000 for the whole grid, 100 for the small one")
    parser.add_argument("--folds", type=int, help="default: 10 for the whole grid, 5 for the small one")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--ray", action="store_true", help="on a local Ray, not on threads")
    args = parser.parse_args()
    warnings.simplefilter("ignore", DistcarWarning)
    sample = accuracy_sets.load("scotland", args.data).sample
    study, trees, folds = (whole, 1000, 10) if args.study == "whole" else (small, 100, 5)
    if args.ray:
        from distcar.compute.ray_pools import RayPools
    with RayPools("local", args.workers) if args.ray else nullcontext() as pools, one_blas_thread():
        study(
            sample,
            Compute(pools.backend() if pools else Threads(args.workers)),
            args.trees or trees,
            args.folds or folds,
        )


if __name__ == "__main__":
    main()
