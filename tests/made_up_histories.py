"""Prices of areas over years, in which an area's other years say far more than its features or its neighbours."""

import numpy as np
import pandas as pd

ROLES = {"id": "area", "coords": ("east", "north"), "period": "year"}


def histories(side=8, years=6, seed=0):
    random, size = np.random.default_rng(seed), side**2
    east, north = np.divmod(np.arange(size), side) + random.uniform(0, 0.2, (2, size))
    rooms, own = random.normal(size=size), random.normal(0, 1.0, size)
    areas = pd.DataFrame({"area": [f"A{n:03}" for n in range(size)], "east": 1e3 * east, "north": 1e3 * north})
    areas = areas.assign(rooms=rooms, district=np.where(east < side / 2, "west", "east"))
    parts, level = [], 20.0
    for year in range(2010, 2010 + years):
        level, own, jobs = level + random.normal(0.3, 0.1), own + random.normal(0, 0.1, size), random.normal(size=size)
        price = level + rooms + np.sin(east / 2) + own + 0.5 * jobs + random.normal(0, 0.2, size)
        parts.append(areas.assign(year=year, jobs=jobs, price=price))
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed, ignore_index=True)


def hiding(table, rows):
    return table.assign(price=table["price"].mask(rows))


def gaps(table):
    """Rows of each kind: a third of the last year but one, eight whole areas, and the last year."""
    number, last = table["area"].str[1:].astype(int), table["year"].max()
    areas = number % 8 == number // 8 * 3 % 8
    forecast = (table["year"] == last) & ~areas
    return {"random": (table["year"] == last - 1) & (number % 3 == 0) & ~areas, "areas": areas, "forecast": forecast}
