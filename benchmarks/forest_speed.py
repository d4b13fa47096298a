"""The forest against ranger, scikit-learn and LightGBM's forest mode: CPU time on one thread, and accuracy.

Each time covers fitting from the raw matrix (so distcar's includes binning) and keeping the trees, and, but for
LightGBM, which has none, the out-of-bag predictions. Compilation is left out.
"""

import argparse
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from distcar.data.preparation.features import Encoder
from distcar.forest.bins import Bins
from distcar.forest.grow import TreeSettings, grow

MIN_NODE = 5


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    y: np.ndarray
    test_X: np.ndarray
    test_y: np.ndarray


def split(features: pd.DataFrame, y: np.ndarray) -> Case:
    train, test = np.split(np.random.default_rng(0).permutation(len(y)), [round(0.8 * len(y))])
    features = features.astype(
        {name: float if kind.kind in "if" else "category" for name, kind in features.dtypes.items()}
    )
    X = Encoder.fit(features.iloc[train]).transform(features)
    return Case(X[train], y[train], X[test], y[test])


def scotland(data: Path) -> Case:
    table = pd.read_csv(data / "scotland_data_zones" / "prices_2018.csv.gz").query("island_council == 0 and price > 0")
    others = ["dz", "name", "iz", "island_council", "price", "sales", "easting", "northing", "urban_rural6"]
    return split(table.drop(columns=others), np.log(table["price"].to_numpy()))


def california(data: Path) -> Case:
    table = pd.read_csv(data / "california_housing" / "housing.csv")
    others = ["longitude", "latitude", "ocean_proximity", "median_house_value"]
    return split(table.drop(columns=others), table["median_house_value"].to_numpy() / 1e5)


def rmse(predicted: np.ndarray, observed: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean((predicted - observed) ** 2)))


def run_distcar(case: Case, trees: int, mtry: int, seed: int) -> tuple[float, float, float]:
    began = time.process_time()
    bins = Bins.fit(case.X)
    forest = grow(bins.apply(case.X), case.y, TreeSettings(mtry, MIN_NODE), (seed,), range(trees), keep_trees=True)
    seconds = time.process_time() - began
    return seconds, rmse(forest.oob, case.y), rmse(forest.predict(bins.apply(case.test_X)), case.test_y)


def run_ranger(case: Case, trees: int, mtry: int, seed: int) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        train, test = Path(folder, "train.csv"), Path(folder, "test.csv")
        np.savetxt(train, np.column_stack([case.X, case.y]), delimiter=",")
        np.savetxt(test, np.column_stack([case.test_X, case.test_y]), delimiter=",")
        command = ["Rscript", Path(__file__).with_suffix(".R"), train, test, trees, mtry, MIN_NODE, seed]
        printed = subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, oob, held_out = map(float, printed.split())
    return seconds, oob, held_out


def run_scikit_learn(case: Case, trees: int, mtry: int, seed: int) -> tuple[float, float, float]:
    from sklearn.ensemble import RandomForestRegressor

    # It counts distinct rows, and six bootstrap draws hold about four.
    forest = RandomForestRegressor(trees, max_features=mtry, min_samples_split=4, oob_score=True, random_state=seed)
    began = time.process_time()
    forest.fit(case.X, case.y)
    seconds = time.process_time() - began
    return seconds, rmse(forest.oob_prediction_, case.y), rmse(forest.predict(case.test_X), case.test_y)


def run_lightgbm(case: Case, trees: int, mtry: int, seed: int) -> tuple[float, float, float]:
    import lightgbm

    # It samples without replacement and limits leaves, not parents; these give trees of about the same size.
    settings = {"boosting": "rf", "bagging_fraction": 0.632, "bagging_freq": 1, "min_data_in_leaf": 2}
    settings |= {"num_leaves": len(case.y) // 3, "feature_fraction_bynode": mtry / case.X.shape[1]}
    settings |= {"num_threads": 1, "force_col_wise": True, "seed": seed, "verbose": -1}
    began = time.process_time()
    forest = lightgbm.train(settings, lightgbm.Dataset(case.X, case.y), trees)
    return time.process_time() - began, np.nan, rmse(forest.predict(case.test_X, num_threads=1), case.test_y)


CASES = {"scotland": scotland, "california": california}
PEERS = {"ranger": run_ranger, "scikit-learn": run_scikit_learn, "lightgbm": run_lightgbm}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--trees", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    options = parser.parse_args()

    print("| data | mtry | forest | CPU s | times distcar's | out-of-bag RMSE | distcar's is | test RMSE |")
    print("| --- " * 8 + "|")
    for name in options.cases:
        case = CASES[name](options.data)
        rows, features = case.X.shape
        run_distcar(case, 1, 1, options.seed)
        for mtry in (features // 3, features):
            arguments = case, options.trees, mtry, options.seed
            ours = run_distcar(*arguments)
            for forest in ["distcar", *options.peers]:
                seconds, oob, held_out = PEERS[forest](*arguments) if forest in PEERS else ours
                accuracy = " | " if np.isnan(oob) else f"{oob:.4f} | {ours[1] / oob - 1:+.2%}"
                print(
                    f"| {name}, {rows:,} x {features} | {mtry} | {forest} | {seconds:.2f} | {seconds / ours[0]:.1f} "
                    f"| {accuracy} | {held_out:.4f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
