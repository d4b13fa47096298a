"""Simulated areas on a square lattice, with a true coefficient of EFFECT on `x`."""

import numpy as np
import pandas as pd
from scipy import sparse

from tests.posterior.graphs import lattice

EFFECT = 0.1
COLUMNS = {"outcome": "cases", "expected": "expected", "exposure": "x", "confounders": ["a", "b", "c"]}


def simulate(side=20, *, seed=0, expected=(100, 200), dependence=0.0, curve=lambda x: EFFECT * x):
    """`dependence` is how much of the confounders' effect the exposure shares."""
    random, size = np.random.default_rng(seed), side**2
    frame = pd.DataFrame(random.normal(size=(size, 4)), columns=["a", "b", "c", "x"])
    frame["east"], frame["north"] = np.divmod(np.arange(size), side)
    shared = frame["a"] * frame["b"] + 1.5 * (frame["c"] > 0.3)
    frame["x"] += dependence * shared
    spatial = 0.06 * np.sin(frame["east"] / 3) * np.cos(frame["north"] / 4) + random.normal(0, 0.03, size)
    frame["expected"] = random.uniform(*expected, size)
    frame["true_risk"] = np.exp(curve(frame["x"]) + 0.15 * shared - 0.1 + spatial)
    frame["cases"] = random.poisson(frame["expected"] * frame["true_risk"]).astype(float)
    frame.insert(0, "area", [f"A{number:04}" for number in range(size)])
    return frame, sparse.csr_array(lattice(side, side))
