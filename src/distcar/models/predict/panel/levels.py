"""The level of the whole map in a period that has no data, and how wrong that may be.

All areas share this error, so it does not average out: however many areas there are, each past period is one test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distcar.arrays import Floats

# Quarters and months.
SEASONS = (4, 12)
LATEST_TESTS = 36


@dataclass(frozen=True)
class LevelForecast:
    """`sd` is estimated from `tests` past forecasts."""

    mean: float
    sd: float
    tests: int

    def reach(self, level: float) -> float:
        return float(special.stdtrit(self.tests, (1 + level) / 2) * self.sd)


def forecast_level(times: Floats, levels: Floats, time: float) -> LevelForecast:
    """From the periods before `time`, by simple rules that are weighted by how well they did one step ahead.

    Errors are taken to grow as a random walk's do, together with that of its drift.
    """
    past, steps = int(np.searchsorted(times, time)), np.diff(times)
    if past < 2:
        # With no past to speak of, the periods that follow serve as one.
        return forecast_level(-times[::-1], levels[::-1], -time) if past == 0 else _from_one(times, levels, time)
    tested = range(max(1, past - LATEST_TESTS), past)
    errors = np.array([levels[i] - _rules(times[:i], levels[:i], times[i]) for i in tested])
    errors /= np.sqrt(steps[tested.start - 1 : past - 1, None])
    squares = np.mean(errors**2, axis=0) + np.finfo(float).tiny
    weights = special.softmax(-len(errors) * np.log(squares) / 2)
    ahead = time - times[past - 1]
    variance = weights @ squares * ahead * (1 + ahead / (times[past - 1] - times[0]))
    return LevelForecast(float(weights @ _rules(times[:past], levels[:past], time)), float(variance**0.5), len(errors))


def _from_one(times: Floats, levels: Floats, time: float) -> LevelForecast:
    variance = np.mean(np.diff(levels) ** 2 / np.diff(times)) * (time - times[0])
    return LevelForecast(float(levels[0]), float(variance**0.5), len(times) - 1)


def _rules(times: Floats, levels: Floats, time: float) -> Floats:
    """The last level and a mean of recent ones, each with and without the drift; then the same season's last."""
    drift = (levels[-1] - levels[0]) / (times[-1] - times[0] + 1)
    recent, carried = 0.5 ** (times[-1] - times), levels + drift * (time - times)
    found = [levels[-1], carried[-1], np.average(levels, weights=recent), np.average(carried, weights=recent)]
    for season in SEASONS:
        alike = np.flatnonzero(np.abs((time - times + 0.5) % season - 0.5) < 0.25)
        if not len(alike):
            found.append(levels[-1])
            continue
        first, last = alike[[0, -1]]
        rise = (levels[last] - levels[first]) / (times[last] - times[first] + season)
        found.append(levels[last] + rise * (time - times[last]))
    return np.array(found)
