"""What a second Ray worker gains, and what Ray costs over threads once it is up. Only the fitting is timed."""

import argparse
import time
from pathlib import Path

import pandas as pd
from commands import county_job
from pages import markdown

from distcar.compute import Backend, Compute, one_blas_thread
from distcar.data.assembly.study import load_study
from distcar.jobs import erf, predict
from distcar.jobs.placement import open_backend
from distcar.spec import parse_spec


def jobs(data: Path, trees: int) -> dict[str, dict[str, object]]:
    grid = {
        "kind": "predict",
        "table": str(data / "scotland_data_zones" / "prices_2018.csv.gz"),
        "id": "dz",
        "coords": ["easting", "northing"],
        "target": "price",
        "exclude": ["sales", "name", "iz"],
        "log": True,
        "model": "car-forest",
        "mtry": [10, 25],
        "min_node": [5, 10],
        "iterations": [1, 2],
        "folds": 4,
        "search": "exhaustive",
    }
    return {"tuning grid": grid | {"trees": trees}, "four outcomes": county_job(data, 4) | {"trees": trees}}


def fit(settings: dict[str, object], backend: Backend) -> tuple[float, pd.DataFrame]:
    spec = parse_spec(settings)
    job = erf if spec.kind == "erf" else predict
    plan = job.plan(spec, load_study(spec))
    began = time.perf_counter()
    with one_blas_thread():
        result = job.run(plan, Compute(backend))
    return time.perf_counter() - began, result.tables["effects" if spec.kind == "erf" else "predictions"]


def warm_up(data: Path, backend: Backend) -> None:
    """Start the workers, and load the kernels in each."""
    grid, outcomes = jobs(data, 20).values()
    fit(grid | {"mtry": 10, "iterations": 1, "folds": 2}, backend)
    fit(outcomes | {"method": "spar-forest", "iterations": 1}, backend)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--trees", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=3, help="of each job; the shortest time counts")
    args = parser.parse_args()
    runs: dict[str, list[tuple[float, pd.DataFrame]]] = {}
    for ray, workers in (("local", 1), ("local", 2), (None, 2)):
        with open_backend(ray, workers) as backend:
            warm_up(args.data, backend)
            for name, settings in jobs(args.data, args.trees).items():
                repeats = [fit(settings, backend) for _ in range(args.repeats)]
                print(f"{name}, ray={ray}, workers={workers}:", *(f"{seconds:.1f} s" for seconds, _ in repeats))
                runs.setdefault(name, []).append(min(repeats, key=lambda run: run[0]))
    rows = []
    for name, ((one, first), (two, second), (threads, third)) in runs.items():
        times = [f"{seconds:.1f} s" for seconds in (one, two, threads)]
        same = "yes" if first.equals(second) and first.equals(third) else "NO"
        rows.append([name, *times, f"{one / two:.2f}", f"{two / threads - 1:+.0%}", same])
    headings = ["job", "1 Ray worker", "2 Ray workers", "2 threads", "gain", "Ray over threads", "same numbers"]
    print(markdown(headings, rows))


if __name__ == "__main__":
    main()
