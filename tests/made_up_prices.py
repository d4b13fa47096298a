"""Made-up prices on a lattice, with a known structure, for the tests of the prediction models."""

import numpy as np
import pandas as pd
from scipy import sparse

PLACE = {"id": "area", "coords": ("east", "north")}


def prices(side: int = 12, seed: int = 0, noise: float = 0.1) -> pd.DataFrame:
    """log price = 12 + 0.3 size + a bend in age + 0.2 for a town + a smooth surface + noise. `junk` does nothing."""
    rng, count = np.random.default_rng(seed), side * side
    east, north = np.divmod(np.arange(count), side) + rng.uniform(-0.3, 0.3, (2, count))
    size, age, junk = rng.normal(size=(3, count))
    kind = rng.choice(["farm", "town", "village"], count)
    surface = 0.3 * np.sin(east / 2) + 0.3 * np.cos(north / 2.5)
    log_price = 12 + 0.3 * size + 0.3 * np.abs(age) + 0.2 * (kind == "town") + surface + noise * rng.normal(size=count)
    places = {"area": [f"A{number:04}" for number in range(count)], "east": 1000 * east, "north": 1000 * north}
    return pd.DataFrame({**places, "size": size, "age": age, "junk": junk, "kind": kind, "price": np.exp(log_price)})


def hide(table: pd.DataFrame, every: int = 5) -> pd.DataFrame:
    return table.assign(price=table["price"].mask(np.arange(len(table)) % every == 2))


def lattice(side: int = 12) -> sparse.csr_array:
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.csr_array(sparse.kronsum(line, line))
