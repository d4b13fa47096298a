"""Studies with real confounders and real exposures, in which the exposure's effect is known."""

import warnings
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

from distcar.arrays import Floats, Ints

# In log risk for one sd of the exposure.
EFFECT = 0.03
# A leftover this much weaker narrows the intervals, so that a bias shows.
FAINT = 0.25
LEARNERS = ("boosting", "forest", "network")


@dataclass(frozen=True)
class Source:
    file: str
    cases: str
    size: str
    coords: tuple[str, str]
    exposures: tuple[str, ...]
    confounders: str


SOURCES = {
    "counties": Source(
        "us_counties/counties.csv",
        "premature_deaths",
        "premature_person_years",
        ("longitude", "latitude"),
        ("pm25",),
        "median_income smoking obesity uninsured unemployment child_poverty high_school home_ownership under_18 "
        "age_65_plus black hispanic rural",
    ),
    "data-zones": Source(
        "scotland_data_zones/health_2022.csv.gz",
        "limited_a_lot",
        "expected_crude",
        ("easting", "northing"),
        ("no2", "pm25", "pm10"),
        "income_rate employment_rate no_qualifications overcrowded_rate drive_gp pt_retail density_km2 pct_age_0_15 "
        "pct_age_16_29 pct_age_75_plus pct_south_asian",
    ),
    "intermediate-zones": Source(
        "scotland_respiratory/respiratory.csv",
        "observed",
        "expected",
        ("easting", "northing"),
        ("no2", "pm10"),
        "employment income crime housing education access",
    ),
}


@cache
def real_areas(data: Path, place: str) -> pd.DataFrame:
    """The complete rows, with `cases`, `expected`, and `east` and `north` in km."""
    source = SOURCES[place]
    columns = [*source.exposures, *source.confounders.split()]
    table = pd.read_csv(data / source.file).dropna(subset=[source.cases, source.size, *columns])
    table = table[table[source.size] > 0].reset_index(drop=True)
    cases, size, (east, north) = table[source.cases], table[source.size], (table[name] for name in source.coords)
    if source.coords[0] == "longitude":
        east, north = 111e3 * (east - east.mean()) * np.cos(np.radians(north)), 111e3 * north
    return table[columns].assign(
        cases=cases, expected=size * cases.sum() / size.sum(), east=east / 1e3, north=north / 1e3
    )


def planted_study(data: Path, place: str, truth: str, number: int, seed: int) -> pd.DataFrame:
    """`cases`, `expected`, `east`, `north`, `exposure`, the confounders, and their true function as `confounding`.

    A `learned` truth comes from one half of the areas, and the study has the other half; the learners and the
    exposures take turns. `faint` is the same with a weaker leftover. With an `invented` truth the study has every
    area.
    """
    source, areas = SOURCES[place], real_areas(data, place)
    random = np.random.default_rng([seed, zlib.crc32(f"{place} {truth}".encode()), number])
    confounders = source.confounders.split()
    values = _unit(areas[confounders].to_numpy(float))
    exposure = _unit(areas[source.exposures[number // len(LEARNERS) % len(source.exposures)]].to_numpy())
    log_ratio = np.log((areas["cases"] + 0.5) / areas["expected"]).to_numpy()

    if truth != "invented":
        teaching, rows = map(np.sort, np.array_split(random.permutation(len(areas)), 2))
        learner = LEARNERS[number % len(LEARNERS)]
        confounding = _learn(learner, values[teaching], log_ratio[teaching], values[rows], random)
        leftover, exposure = log_ratio[rows] - confounding, exposure[rows]
    else:
        rows, design = np.arange(len(areas)), np.column_stack([np.ones(len(areas)), values])
        straight, shared = design @ np.linalg.lstsq(design, log_ratio)[0], _invent(values, random)
        confounding, leftover = straight + 0.1 * shared, log_ratio - straight
        exposure = _unit(exposure + 0.5 * random.choice([-1, 1]) * shared)

    study = areas.iloc[rows].reset_index(drop=True)
    leftover = _moved(_without_noise(leftover, study["cases"].to_numpy()), study[["east", "north"]].to_numpy(), random)
    leftover *= FAINT if truth == "faint" else 1
    cases = random.poisson(study["expected"] * np.exp(EFFECT * exposure + confounding + leftover))
    return study[["expected", "east", "north", *confounders]].assign(
        cases=cases, exposure=exposure, confounding=confounding
    )


def _unit(values: Floats) -> Floats:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _learn(learner: str, values: Floats, log_ratio: Floats, wanted: Floats, random: np.random.Generator) -> Floats:
    state = int(random.integers(2**31))
    model = {
        "boosting": HistGradientBoostingRegressor(max_iter=100, max_leaf_nodes=12, random_state=state),
        "forest": RandomForestRegressor(40, min_samples_leaf=5, max_features=1 / 3, random_state=state),
        "network": MLPRegressor(
            hidden_layer_sizes=(32, 16), alpha=0.3, learning_rate_init=0.01, max_iter=60, random_state=state
        ),
    }[learner]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(values, _unit(log_ratio))
    return log_ratio.mean() + log_ratio.std() * model.predict(wanted)


def _invent(values: Floats, random: np.random.Generator) -> Floats:
    """The sum of three shapes, drawn from seven, each in the normal scores of confounders drawn at random."""
    shapes = [
        lambda a, b, c: np.sin(2 * a) * np.cos(b),
        lambda a, b, c: np.maximum(np.maximum(a, b), c),
        lambda a, b, c: np.exp(-((a - 0.5) ** 2) - (b + 0.3) ** 2),
        lambda a, b, c: np.abs(a - b) * (c > 0),
        lambda a, b, c: 1.0 * (a + b**2 > 1),
        lambda a, b, c: np.log1p(a**2 + b**2 + c**2),
        lambda a, b, c: np.tanh(a * b + c),
    ]
    scores = norm.ppf(rankdata(values, axis=0) / (len(values) + 1)).T
    chosen = random.choice(len(shapes), 3, replace=False)
    return _unit(sum(_unit(shapes[index](*random.permutation(scores)[:3])) for index in chosen))


def _without_noise(leftover: Floats, cases: Floats) -> Floats:
    """Scaled down by the Poisson noise in it, since the study draws its own."""
    noise = 1 / (cases + 0.5)
    variance = leftover.var() - noise.mean()
    return (leftover - leftover.mean()) * np.sqrt(variance / (variance + noise))


def _moved(leftover: Floats, positions: Floats, random: np.random.Generator) -> Floats:
    """The real leftover on a map that is turned, and with either sign.

    Where it lies, it holds the exposure's real effect, which nobody knows. Turned, it keeps its values and most of its
    neighbours. A contrast between the map's middle and its edge survives the turn, and the sign keeps that from
    counting as bias.
    """
    first = random.uniform(0, 2 * np.pi)
    turned = first + random.uniform(np.pi / 2, 3 * np.pi / 2)
    moved = np.empty(len(leftover))
    moved[_halving_order(positions, turned)] = leftover[_halving_order(positions, first)]
    return random.choice([-1, 1]) * moved


def _halving_order(positions: Floats, angle: float) -> Ints:
    """The areas in the order of a k-d tree whose axes are at this angle."""
    along = positions @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def order(rows: Ints, axis: int) -> list[int]:
        if len(rows) < 2:
            return list(rows)
        rows, middle = rows[np.argsort(along[rows, axis])], len(rows) // 2
        return order(rows[:middle], 1 - axis) + order(rows[middle:], 1 - axis)

    return np.array(order(np.arange(len(positions)), 0))
