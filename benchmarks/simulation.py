"""The simulation study on the paper's map, the central belt of Scotland, as the tables of docs/simulation.md.

The fits are kept in --cache, so a run that is stopped carries on where it was. Empty it after changing a method.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from commands import distcar
from pages import markdown, publish

COUNCILS = (
    "Glasgow City,City of Edinburgh,North Lanarkshire,West Lothian,Renfrewshire,Falkirk,East Lothian,"
    "East Dunbartonshire,East Renfrewshire,West Dunbartonshire,Midlothian"
)
LINEAR = ["rare-good", "common-good", "rare-poor", "common-poor", "linear-confounders"]
SIGMOIDAL = [f"{name}-sigmoidal" for name in LINEAR[:-1]]
ADDED = ["no-effect", "small-counts", "additive", "thresholds", "interactions", "ridges"]
MEASURES = {"bias": 1000, "rmse": 1000, "coverage": 100, "width": 1000}


def study(out: Path, design: list[object], scenarios: list[str], methods: list[str], datasets: int) -> pd.DataFrame:
    chosen = ["--scenarios", ",".join(scenarios), "--method", ",".join(methods), "--datasets", datasets]
    distcar("simulate", *design, *chosen, "--out", out)
    return pd.read_csv(out / "study.csv")


def table(scores: pd.DataFrame) -> str:
    """A row for each scenario and method, with the two exposures side by side."""
    rows = []
    for (scenario, method), both in scores.groupby(["scenario", "method"], sort=False):
        cells = [f"`{scenario}`" if method == scores["method"].iloc[0] else "", f"`{method}`"]
        for exposure in ("spatial", "independent"):
            row = both.set_index("exposure").loc[exposure]
            for name, unit in MEASURES.items():
                digits = 0 if name == "coverage" else 1
                error = "" if name == "width" else f" ({unit * row[f'{name}_error']:.{digits}f})"
                cells.append(f"{unit * row[name]:z.{digits}f}{error}")
            cells.append(f"{row['widening']:.2f}")
        rows.append(cells)
    rest = ["RMSE", "coverage", "width", "widening"]
    return markdown(["scenario", "method", "spatial: bias", *rest, "independent: bias", *rest], rows, text=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()) / "distcar-simulation")
    parser.add_argument("--methods", nargs="+", default=["debiased", "glmm"])
    parser.add_argument("--datasets", type=int, default=30, help="a third of this if sigmoidal, and half if added")
    parser.add_argument("--seed", type=int, default=12)
    parser.add_argument("--write", type=Path, help="a page whose tables of results are replaced")
    args = parser.parse_args()
    folder = args.data / "scotland_data_zones"
    zones = pd.read_csv(folder / "health_2022.csv.gz")
    args.cache.mkdir(parents=True, exist_ok=True)
    belt = args.cache / "belt.csv"
    zones.loc[zones["council"].isin(COUNCILS.split(",")), ["dz", "easting", "northing"]].to_csv(belt, index=False)
    places = [belt, "--id", "dz", "--coords", "easting,northing", "--graph", folder / "zones.gal"]

    out, design = args.cache / "belt", [*places, "--seed", args.seed]
    linear = study(out, design, LINEAR, args.methods, args.datasets)
    sigmoidal = study(out, design, SIGMOIDAL, args.methods, args.datasets // 3)
    added = study(out, design, ADDED, args.methods[:1], args.datasets // 2)
    tables = [table(linear), table(sigmoidal), table(added)]
    every = pd.concat([linear, sigmoidal, added])
    print(f"{every['failed'].sum()} fits failed; the least share that converged is {every['converged'].min():.2f}.")
    publish(tables, args.write, first=-len(tables))


if __name__ == "__main__":
    main()
