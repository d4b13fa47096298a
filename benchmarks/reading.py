"""How the time to read a study grows with its rows: ten times as many should take at most twelve times as long.

python benchmarks/reading.py [NAME ...] [--rows N]

The time is the CPU time of `load_study` and of any process that it starts, at the better of two tries.
"""

import argparse
import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import pyreadstat
import rdata
import shapely
from pages import markdown

from distcar.data.assembly.study import load_study
from distcar.spec import StudySpec

MOST = 12
PERIODS = 10


def made_up(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    numbers = {f"x{column}": random.normal(50, 10, rows).round(3) for column in range(6)}
    labels = {
        "id": [f"{n:011}" for n in random.permutation(rows) + 10**9],
        "kind": random.choice(["town", "farm"], rows),
    }
    return pd.DataFrame(labels | numbers | {"cases": random.poisson(30, rows)}).astype({"kind": object})


def points(table: pd.DataFrame) -> geopandas.GeoDataFrame:
    return geopandas.GeoDataFrame(table, geometry=shapely.points(table[["x0", "x1"]] * 1000), crs=27700)


def panel(table: pd.DataFrame, path: Path) -> dict[str, Any]:
    rows = np.arange(len(table))
    table.assign(id=table["id"].to_numpy()[rows // PERIODS], year=2000 + rows % PERIODS).to_csv(path, index=False)
    return {"period": "year"}


def merged(table: pd.DataFrame, path: Path) -> dict[str, Any]:
    table[["id", "cases"]].to_csv(path, index=False)
    other = table.drop(columns=["id", "cases"]).assign(GEO_ID="1400000US" + table["id"])
    other[::-1].to_csv(path.with_suffix(".more"), index=False)
    return {"merge": str(path.with_suffix(".more")), "where": "kind=town"}


def topojson(table: pd.DataFrame, path: Path) -> None:
    members = [
        {"type": "Point", "coordinates": [row["x0"] / 2, row["x1"] / 2], "properties": row}
        for row in table.to_dict("records")
    ]
    path.write_text(
        json.dumps({"type": "Topology", "objects": {"a": {"type": "GeometryCollection", "geometries": members}}})
    )


WRITERS: dict[str, Callable[[pd.DataFrame, Path], Any]] = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "panel": panel,
    "merged": merged,
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "json": lambda table, path: table.to_json(path, orient="records"),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda table, path: rdata.write_rds(path, table),
    "topojson": topojson,
    **{name: lambda table, path: points(table).to_file(path) for name in ("geojson", "gpkg", "shp", "fgb")},
}


def seconds(name: str, rows: int, folder: Path) -> float:
    def clock() -> float:
        return time.process_time() + os.times().children_user + os.times().children_system

    path = folder / f"{rows}.{name}"
    with warnings.catch_warnings(action="ignore"):
        spec = StudySpec(table=str(path), id="id", **(WRITERS[name](made_up(rows), path) or {}))
    taken = []
    for _ in range(2):
        started = clock()
        load_study(spec)
        taken.append(clock() - started)
    return min(taken)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {' '.join(WRITERS)}")
    parser.add_argument("--rows", type=int, default=10_000, help="of the smaller table")
    parser.add_argument("--data", help="not used")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        times = {
            name: [seconds(name, rows, Path(folder)) for rows in (args.rows, 10 * args.rows)]
            for name in args.names or WRITERS
        }
    lines = [(name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}") for name, (few, many) in times.items()]
    print(markdown(["input", f"{args.rows:,} rows (s)", f"{10 * args.rows:,} rows (s)", "ratio"], lines))
    sys.exit(any(many > MOST * few for few, many in times.values()))


if __name__ == "__main__":
    main()
