"""A simulated study, and small jobs on it."""

from pathlib import Path

import numpy as np
import pandas as pd

from distcar.jobs.folder import read_summary
from distcar.spec import JobSpec, parse_spec

_PREDICT = {"kind": "predict", "target": "price", "features": ["income", "age", "rooms"], "trees": 100}
JOBS = {
    "forest": _PREDICT | {"model": "forest"},
    "car-forest": _PREDICT | {"model": "car-forest", "iterations": 2},
    "compare": _PREDICT | {"kind": "compare", "models": ["linear", "forest"], "folds": 3},
    "erf": {
        "kind": "erf",
        "outcome": "cases",
        "expected": "expected",
        "exposure": "pm25",
        "confounders": ["income", "age"],
        "method": "spar-forest",
        "trees": 100,
        "mtry": 1,
        "min_node": 5,
    },
    "estimate": {"kind": "estimate", "outcome": "cases", "expected": "expected", "region": "district"},
}


def write_study(path: Path, areas: int = 150) -> Path:
    rng = np.random.default_rng(areas)
    x, y = rng.uniform(0, 10_000, (2, areas))
    income, age, rooms = rng.normal(size=(3, areas))
    field = np.sin(x / 2000) + np.cos(y / 2500)
    pm25, expected = rng.uniform(4, 12, areas), rng.uniform(50, 150, areas)
    price = 10 + income + 0.5 * age**2 + field + rng.normal(0, 0.3, areas)
    table = {
        "zone": [f"{row:05d}" for row in range(areas)],
        "district": [f"district {band:.0f}" for band in x // 2000],
        "easting": x,
        "northing": y,
        "income": income,
        "age": age,
        "rooms": rooms,
        "price": np.where(np.arange(areas) % 10 == 0, np.nan, price),
        "pm25": pm25,
        "expected": expected,
        "cases": rng.poisson(expected * np.exp(0.03 * (pm25 - 8) + 0.1 * income + 0.1 * field)),
    }
    pd.DataFrame(table).to_csv(path, index=False)
    return path


def job_spec(name: str, table: Path | str, **changes: object) -> JobSpec:
    study = {"table": str(table), "id": "zone", "coords": ["easting", "northing"], "crs": "EPSG:27700"}
    return parse_spec(study | JOBS[name] | changes)


def result_tables(folder: Path) -> dict[str, bytes]:
    """Every table of a result, byte for byte."""
    return {name: (folder / f"{name}.csv").read_bytes() for name in read_summary(folder)["tables"]}
