"""Every prediction model, LightGBM and GPBoost, on the same held-out areas of three data sets.

    python benchmarks/accuracy.py [--sets scotland] [--models linear,car-forest] [--minutes 2]

Each model's predictions for each split are kept in --cache, so a run that is stopped carries on where it was. Empty
that folder after changing a model.
"""

import argparse
import json
import tempfile
import time
import warnings
from pathlib import Path

import accuracy_peers as peers
import accuracy_sets as sets
import numpy as np
import pandas as pd
from pages import markdown, publish

from distcar import DistcarWarning, InputError, Linear, make_model
from distcar.compute import Compute, Inline, one_blas_thread
from distcar.evaluation.scores import gap_to_best, score_by
from distcar.models.predict.folds import encode_fold
from distcar.models.predict.registry import MODELS

PEERS = {"lightgbm": peers.lightgbm, "gpboost": peers.gpboost}
# The paper's number of iterations, beside the default.
VARIANTS = {"car-forest-r5": ("car-forest", {"iterations": 5})}


class OutOfTimeError(Exception):
    pass


def build(name: str, problem: sets.Problem):
    model, settings = VARIANTS.get(name, (name, {}))
    return make_model(model, log=problem.log, **settings)


def run_model(name: str, problem: sets.Problem, rows: np.ndarray, trees: int) -> pd.DataFrame:
    model, sample, compute = build(name, problem), problem.sample, Compute(Inline())
    if "trees" in model.get_params():
        model.set_params(trees=trees)
    found = model.fit_sample(sample.hiding(rows), compute).predict_sample(sample.to_predict(rows), compute)
    return found.beside(sample.ids[rows], sample.target[rows])


def peer_rows(problem: sets.Problem, rows: np.ndarray) -> tuple[peers.Rows, peers.Rows]:
    fold = encode_fold(Linear(), problem.sample, rows)
    train, new = fold.training.areas, fold.areas
    unit = train.points.planar().std(axis=0).mean()
    return (
        peers.Rows(train.with_coordinates(), train.points.planar() / unit, fold.training.target),
        peers.Rows(new.with_coordinates(), new.points.planar(train.points) / unit, np.ones(len(new))),
    )


def tune_peer(
    name: str, problem: sets.Problem, split: int, folder: Path, deadline: float
) -> tuple[bool, dict, int, float]:
    """On the large sets one search, in the first training set, serves every split, which favours the peer."""
    split = split if len(problem.sample) < 1000 else 0
    train, trials = peer_rows(problem, problem.splits[split])[0], []
    for number, (log, settings) in enumerate(peers.candidates(name, len(train.target))):
        path = folder / f"{name}-{split}-trial-{number}.json"
        if not path.exists():
            if time.monotonic() > deadline:
                raise OutOfTimeError
            path.write_text(json.dumps(peers.validate(PEERS[name], train, log, settings)))
        rmse, rounds, factor = json.loads(path.read_text())
        trials.append((rmse, number, log, settings, rounds, factor))
    return min(trials)[2:]


def run_peer(
    name: str, problem: sets.Problem, rows: np.ndarray, log: bool, settings: dict, rounds: int, factor: float
) -> pd.DataFrame:
    train, new = peer_rows(problem, rows)
    found, _ = peers.fit_predict(PEERS[name], train, new, log, settings, round(rounds / (1 - peers.VALIDATION_SHARE)))
    # Held within the observed range, as `auto` does with a top-coded target.
    found = np.minimum(factor * found, train.target.max())
    columns = {"id": problem.sample.ids[rows], "observed": problem.sample.target[rows], "prediction": found}
    return pd.DataFrame(columns).assign(lower=np.nan, upper=np.nan)


def fill_cache(problem: sets.Problem, models: list[str], folder: Path, trees: int, deadline: float) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in models:
        if name not in PEERS:
            try:
                build(name, problem).check(problem.sample.hiding(problem.splits[0]))
            except InputError as error:
                print(f"{folder.name}: {error}")
                continue
        for split, rows in enumerate(problem.splits):
            if (path := folder / f"{name}-{split}.csv").exists():
                continue
            tuned = tune_peer(name, problem, split, folder, deadline) if name in PEERS else None
            if time.monotonic() > deadline:
                raise OutOfTimeError
            started = time.process_time()
            found = run_peer(name, problem, rows, *tuned) if tuned else run_model(name, problem, rows, trees)
            found.assign(model=name, split=split, seconds=time.process_time() - started).to_csv(path, index=False)


def table(problem: sets.Problem, models: list[str], folder: Path) -> pd.DataFrame:
    """Means over the splits, for the models that have finished all of them."""
    paths = [[folder / f"{name}-{split}.csv" for split in range(len(problem.splits))] for name in models]
    frames = [pd.read_csv(path) for row in paths if all(path.exists() for path in row) for path in row]
    if not frames:
        return pd.DataFrame()
    held_out = pd.concat(frames)
    scores = score_by(held_out, ["model", "split"]).groupby("model")[["rmse", "mae", "coverage", "width"]].mean()
    scores.loc[scores["width"].isna(), "coverage"] = np.nan
    scores["cpu_seconds"] = held_out.groupby("model")["seconds"].mean()
    return scores.join(gap_to_best(held_out, scores["rmse"].idxmin(), "id").set_index("model")).sort_values("rmse")


def side_by_side(tables: dict[str, pd.DataFrame]) -> str:
    """One row for each model that has finished a data set."""
    tables = {name: scores for name, scores in tables.items() if len(scores)}
    headings = [heading for name in tables for heading in (f"{name.title()} RMSE", "gap ± se", "coverage", "CPU s")]
    lines = []
    for model in dict.fromkeys(model for scores in tables.values() for model in scores.index):
        cells = [f"`{model}`"]
        for scores in tables.values():
            if model not in scores.index:
                cells += [""] * 4
                continue
            row = scores.loc[model]
            gap = f"{row.gap:,.0f} ± {row.gap_se:,.0f}" if row.gap_se else "best"
            coverage = "" if np.isnan(row.coverage) else f"{row.coverage:.3f}"
            cells += [f"{row.rmse:,.0f}", gap, coverage, f"{row.cpu_seconds:.{0 if row.cpu_seconds >= 10 else 1}f}"]
        lines.append(cells)
    return markdown(["model", *headings], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()) / "distcar-accuracy")
    parser.add_argument("--sets", default=",".join(sets.NAMES))
    parser.add_argument("--models", default=",".join([*MODELS, *VARIANTS, *PEERS]))
    parser.add_argument("--trees", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0, help="makes the splits")
    parser.add_argument("--minutes", type=float, default=np.inf, help="start no fit after this long")
    parser.add_argument("--write", type=Path, help="a page whose first table is replaced by the results")
    args = parser.parse_args()
    warnings.simplefilter("ignore", DistcarWarning)
    deadline, models = time.monotonic() + 60 * args.minutes, args.models.split(",")
    tables = {}
    for name in args.sets.split(","):
        problem, folder = sets.load(name, args.data, args.seed), args.cache / f"{name}-{args.trees}-{args.seed}"
        try:
            with one_blas_thread():
                fill_cache(problem, models, folder, args.trees, deadline)
        except OutOfTimeError:
            print("Out of time; run again to carry on.")
        tables[name] = table(problem, models, folder)
    publish([side_by_side(tables)], args.write)


if __name__ == "__main__":
    main()
