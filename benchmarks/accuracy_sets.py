"""The prediction problems, and their splits."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from distcar import Linear
from distcar.models.predict.folds import make_folds, random_holdout
from distcar.models.predict.sample import Sample

NAMES = ("scotland", "california", "meuse")


@dataclass(frozen=True)
class Problem:
    sample: Sample
    log: bool
    splits: list[np.ndarray]


def load(name: str, data: Path, seed: int = 0) -> Problem:
    """The splits are those that `distcar compare` makes with this seed."""
    if name == "scotland":
        table = pd.read_csv(data / "scotland_data_zones/prices_2018.csv.gz").query("island_council == 0")
        table = table.drop(columns=["sales", "name", "iz", "island_council"])
        sample = Linear(id="dz", coords=("easting", "northing")).read(table, "price").observed()
        return Problem(sample, True, [random_holdout(sample, 0.2, seed, repeat) for repeat in range(5)])
    if name == "california":
        table = pd.read_csv(data / "california_housing/housing.csv")
        sample = Linear(coords=("longitude", "latitude")).read(table, "median_house_value")
        return Problem(sample, False, [random_holdout(sample, 0.2, seed, repeat) for repeat in range(2)])
    if name == "glasgow":
        table = pd.read_csv(data / "glasgow/price.csv").drop(columns="name")
        sample = Linear(id="IZ", coords=("easting", "northing")).read(table, "price")
        return Problem(sample, True, _five_folds_twice(sample, seed))
    table = pd.read_csv(data / "meuse/meuse.csv", dtype={"ffreq": "category", "soil": "category", "lime": "category"})
    sample = Linear(coords=("x", "y")).read(table.drop(columns=["cadmium", "copper", "lead", "dist.m"]), "zinc")
    return Problem(sample, False, _five_folds_twice(sample, seed))


def _five_folds_twice(sample: Sample, seed: int) -> list[np.ndarray]:
    return [rows for repeat in range(2) for rows in make_folds(sample, 5, "random", seed, repeat)]
