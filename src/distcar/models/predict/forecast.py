"""Predictions with their uncertainty, on the modelling scale and on the user's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from distcar.arrays import Floats

# A training area's limits are set by the errors of all but its own group. With ten groups they are nearly a new area's.
ERROR_GROUPS = 10


@dataclass(frozen=True)
class Prediction:
    """The expected value of each area on the target's own scale, and an interval for the value itself."""

    value: Floats
    lower: Floats
    upper: Floats

    def beside(self, ids: np.ndarray, observed: Floats) -> pd.DataFrame:
        columns = {"id": ids, "observed": observed, "prediction": self.value, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class Forecast:
    """On the modelling scale. `variance` is the whole predictive variance: the model's doubt and the noise."""

    mean: Floats
    variance: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def normal(
        cls, mean: Floats, variance: Floats, level: float, degrees_of_freedom: float | None = None
    ) -> "Forecast":
        """Gaussian intervals; Student's if the variance was estimated with `degrees_of_freedom`."""
        tail = (1 + level) / 2
        quantile = special.ndtri(tail) if degrees_of_freedom is None else special.stdtrit(degrees_of_freedom, tail)
        half_width = quantile * np.sqrt(variance)
        return cls(mean, variance, mean - half_width, mean + half_width)

    @classmethod
    def from_errors(cls, mean: Floats, errors: Floats, level: float, scale: Floats | float = 1.0) -> "Forecast":
        """Intervals from `errors`, observed minus predicted, of areas that their predictor never saw.

        Where areas differ in `scale`, each error was divided by its own area's.
        """
        below, above = error_bounds(errors, level)
        return cls(mean, np.full(len(mean), scale**2 * errors.var(ddof=1)), mean + scale * below, mean + scale * above)

    @classmethod
    def from_other_errors(cls, mean: Floats, errors: Floats, level: float, scale: Floats | float = 1.0) -> "Forecast":
        """The same for the very areas that made the `errors`: none has a say in its own limits."""
        below, above = without_own(errors, partial(error_bounds, level=level)).T
        return replace(
            cls.from_errors(mean, errors, level, scale), lower=mean + scale * below, upper=mean + scale * above
        )

    def stretched(self, factor: Floats | float) -> "Forecast":
        """Limits `factor` times as far from the mean. The variance stays, since the back-transform uses it."""
        lower, upper = (self.mean + factor * (limit - self.mean) for limit in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def on_original_scale(self, log: bool) -> Prediction:
        if not log:
            return Prediction(self.mean, self.lower, self.upper)
        with np.errstate(over="ignore"):
            return Prediction(np.exp(self.mean + self.variance / 2), np.exp(self.lower), np.exp(self.upper))


def or_marginal(mean: Floats, variance: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Leaving out the only area of a category leaves its slope unknown; such an area gets the target's own spread."""
    informed = variance < 25 * target.var()
    return np.where(informed, mean, target.mean()), np.where(informed, variance, target.var(ddof=1))


def without_own(errors: Floats, statistic: Callable[[Floats], float | tuple[float, float]]) -> Floats:
    """For each area, the statistic of the errors outside its group."""
    group = np.arange(len(errors)) % ERROR_GROUPS
    return np.array([statistic(errors[group != number]) for number in range(ERROR_GROUPS)])[group]


def error_bounds(errors: Floats, level: float) -> tuple[float, float]:
    """Bounds that hold one more error like these with probability `level`.

    The k-th smallest of n errors has k / (n + 1) of new errors below it. Where there are too few errors for that
    to reach the tails, the bounds are widened to those of a Gaussian sample.
    """
    tail = (1 - level) / 2
    count = len(errors)
    below, above = np.quantile(errors, [tail, 1 - tail], method="weibull")
    if tail * (count + 1) < 1:
        reach = special.stdtrit(count - 1, 1 - tail) * errors.std(ddof=1) * np.sqrt(1 + 1 / count)
        below, above = min(below, errors.mean() - reach), max(above, errors.mean() + reach)
    return float(below), float(above)
