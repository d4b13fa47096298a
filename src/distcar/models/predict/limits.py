"""What is known of a value before it is predicted: that it is a proportion, or beyond the bound in its cell."""

import re

import numpy as np
import pandas as pd
from scipy import special

from distcar.arrays import Floats
from distcar.data.reading.columns import Withheld
from distcar.models.predict.forecast import Prediction

# A model that never saw values beyond a bound misses them by more than its intervals say, so the tails are heavy.
DEGREES_OF_FREEDOM = 5
QUANTILES = 200

_PERCENTAGE = re.compile(r"%|percent|(^|[\W_])(pct|perc)([\W_]|$)", re.IGNORECASE)


def ceiling_of(target: Floats, name: str) -> float | None:
    """1 for a proportion, and 100 for a percentage that is named as one. None for any other target."""
    if np.nanmin(target) >= 0 and np.nanmax(target) <= (100 if _PERCENTAGE.search(name) else 1):
        return 1.0 if np.nanmax(target) <= 1 else 100.0
    return None


def within_range(found: Prediction, ceiling: float | None) -> Prediction:
    """Moving a prediction or a limit into the range brings it nearer to every value that can occur."""
    if ceiling is None:
        return found
    return Prediction(*(np.clip(values, 0, ceiling) for values in (found.value, found.lower, found.upper)))


def within_bounds(found: Prediction, bounds: Withheld, observed: Floats, level: float, log: bool) -> Prediction:
    """Predictions given that a value is beyond its cell's bound: the mean and limits of that part of a t distribution.

    `observed` are the target's known values, or their extremes, which say whether it can be negative or exceed 1.
    """
    rows = bounds.bounded
    if not rows.any():
        return found
    floor = 0.0 if log or not (observed < 0).any() else -np.inf
    ceiling = 1.0 if floor == 0 and np.fmax.reduce([*observed, *bounds.above, *bounds.below]) <= 1 else np.inf
    low, high = np.nan_to_num(bounds.above[rows], nan=floor), np.nan_to_num(bounds.below[rows], nan=ceiling)
    low = np.where(low < high, low, -np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = [np.log(np.maximum(end, 0)) if log else end for end in (low, high, found.lower[rows], found.upper[rows])]
    centre = (ends[2] + ends[3]) / 2
    scale = np.maximum((ends[3] - ends[2]) / 2, 1e-9 * (1 + np.abs(centre)))
    scale /= special.stdtrit(DEGREES_OF_FREEDOM, (1 + level) / 2)
    # Probabilities near 0 are exact where those near 1 are not, so an upper tail is reflected.
    side = np.where(ends[0] > centre, -1.0, 1.0)
    first, last = (special.stdtr(DEGREES_OF_FREEDOM, side * (end - centre) / scale) for end in ends[:2])
    shares = np.array([(1 - level) / 2, (1 + level) / 2, *((np.arange(QUANTILES) + 0.5) / QUANTILES)])[:, None]
    quantiles = centre + side * scale * special.stdtrit(DEGREES_OF_FREEDOM, first + shares * (last - first))
    quantiles = np.clip(np.exp(quantiles) if log else quantiles, low, high)
    value, lower, upper = found.value.copy(), found.lower.copy(), found.upper.copy()
    value[rows], lower[rows], upper[rows] = quantiles[2:].mean(axis=0), quantiles[0], quantiles[1]
    return Prediction(value, lower, upper)


def bounded_table(table: pd.DataFrame, bounds: Withheld, level: float, log: bool) -> pd.DataFrame:
    """The same for a table of predictions that has a row for each of the study's."""
    given = Prediction(*(table[name].to_numpy() for name in ("prediction", "lower", "upper")))
    found = within_bounds(given, bounds, table["observed"].to_numpy(), level, log)
    return table.assign(prediction=found.value, lower=found.lower, upper=found.upper)
