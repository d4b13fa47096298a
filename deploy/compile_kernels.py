"""Fill Numba's cache, and matplotlib's, by running small jobs, so that a new pod starts work at once."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from distcar.jobs.runner import run

AREAS = 150

rng = np.random.default_rng(0)
table = pd.DataFrame(rng.uniform(1, 2, (AREAS, 6)), columns=["lon", "lat", "a", "b", "exposure", "price"])
table["expected"] = 20
table["cases"] = pd.Series(rng.poisson(20, AREAS)).where(lambda cases: cases >= 15)
table.loc[:9, "price"] = np.nan

predict = {"kind": "predict", "target": "price", "features": ["a", "b"]}
erf = {"kind": "erf", "outcome": "cases", "expected": "expected", "exposure": "exposure", "confounders": ["a", "b"]}
jobs = [
    predict | {"model": "car-forest", "iterations": 2, "save_model": True, "explain": True},
    predict | {"model": "spatial-forest-pl"},
    erf | {"censored_below": 15},
]
with tempfile.TemporaryDirectory() as folder:
    table.to_csv(Path(folder, "areas.csv"), index=False)
    for index, job in enumerate(jobs):
        study = {"table": f"{folder}/areas.csv", "coords": ["lon", "lat"], "trees": 100}
        run(study | job, Path(folder, str(index)))
