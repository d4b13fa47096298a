"""Outcomes of every family on a lattice, from a known predictor."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.made_up_prices import lattice

# A family: the settings that ask for it, and its level at a predictor.
FAMILIES = {
    "poisson": ({"outcome": "cases", "expected": "expected"}, np.exp),
    "negative-binomial": ({"outcome": "clustered", "expected": "expected", "family": "negative-binomial"}, np.exp),
    "binomial": ({"outcome": "positive", "trials": "tested"}, expit),
    "fay-herriot": ({"outcome": "direct", "se": "se"}, lambda predictor: 5000 + 1000 * predictor),
    "gaussian": ({"outcome": "measured", "family": "gaussian"}, lambda predictor: 5000 + 1000 * predictor),
}


def outcomes(side=20, seed=0, shape=lambda frame: 0.2 * frame["x"] + 0.2 * frame["a"]):
    """The frame, whose column `predictor` is the truth, and its graph."""
    random, size = np.random.default_rng(seed), side**2
    frame = pd.DataFrame(random.normal(size=(size, 3)), columns=["x", "a", "b"])
    frame["east"], frame["north"] = np.divmod(np.arange(size), side)
    blocks = frame["east"] // 5 * 10 + frame["north"] // 5
    frame["area"], frame["state"] = [f"A{number:04}" for number in range(size)], [f"S{block:02}" for block in blocks]
    smooth = 0.2 * np.sin(frame["east"] / 3) * np.cos(frame["north"] / 4) + random.normal(0, 0.3, 100)[blocks]
    frame["predictor"] = predictor = shape(frame) + smooth + random.normal(0, 0.03, size)
    frame["expected"], frame["tested"] = random.uniform(3, 30, size), random.integers(5, 80, size)
    frame["cases"] = random.poisson(frame["expected"] * np.exp(predictor))
    frame["clustered"] = random.poisson(frame["expected"] * np.exp(predictor) * random.gamma(10, 0.1, size))
    frame["positive"], frame["se"] = random.binomial(frame["tested"], expit(predictor)), random.uniform(100, 400, size)
    frame["direct"] = 5000 + 1000 * predictor + random.normal(0, frame["se"])
    frame["measured"] = 5000 + 1000 * predictor + random.normal(0, 250, size)
    return frame, lattice(side)
