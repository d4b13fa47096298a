"""Features and targets on the scales where smooth models do best."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distcar.archive import storable
from distcar.arrays import Floats

SKEWED = 1.0
FARTHEST_SDS = 4.0
# How far beyond the training range a new value is followed, in standard deviations.
EXTRAPOLATION_SDS = 1.0
# So many equal values at one end of the range mean a limit, such as top-coding, and not chance.
PILE_SHARE = 0.02
PILE_AREAS = 8


@storable("auto.standardiser")
@dataclass(frozen=True)
class Standardiser:
    """Skewed amounts are logged (`shift` is NaN for the rest), so that their ratios become linear. Outliers are drawn
    in, and indicators keep their height of one."""

    shift: Floats
    centre: Floats
    scale: Floats
    low: Floats
    high: Floats

    @classmethod
    def fit(cls, features: Floats) -> "Standardiser":
        shift = np.array([_shift(column) for column in features.T])
        values = _logged(features, shift)
        centre, scale = values.mean(axis=0), np.where(is_indicator(features), 1.0, values.std(axis=0))
        scale[scale == 0] = 1.0
        standard = (values - centre) / scale
        low = np.maximum(standard.min(axis=0) - EXTRAPOLATION_SDS, -FARTHEST_SDS)
        return cls(shift, centre, scale, low, np.minimum(standard.max(axis=0) + EXTRAPOLATION_SDS, FARTHEST_SDS))

    def apply(self, features: Floats) -> Floats:
        return np.clip((_logged(features, self.shift) - self.centre) / self.scale, self.low, self.high)


def is_indicator(features: Floats) -> np.ndarray:
    return ((features == 0) | (features == 1)).all(axis=0)


def _shift(column: Floats) -> float:
    centred = column - column.mean()
    if column.min() < 0 or is_indicator(column) or np.mean(centred**3) <= SKEWED * centred.std() ** 3:
        return np.nan
    return float(np.quantile(column[column > 0], 0.02))


def _logged(features: Floats, shift: Floats) -> Floats:
    values, logged = features.copy(), ~np.isnan(shift)
    values[:, logged] = np.log(np.maximum(values[:, logged], 0) + shift[logged])
    return values


@storable("auto.target-scale")
@dataclass(frozen=True)
class TargetScale:
    """Whether the target is modelled by its logarithm, and the limits that it keeps within."""

    log: bool
    floor: float
    ceiling: float

    @classmethod
    def of(cls, target: Floats, log: bool) -> "TargetScale":
        low, high, pile = float(target.min()), float(target.max()), max(PILE_AREAS, PILE_SHARE * len(target))
        natural = low / 10 if log else 0.0 if low >= 0 else -np.inf
        return cls(
            log, low if np.sum(target == low) >= pile else natural, high if np.sum(target == high) >= pile else np.inf
        )

    def inward(self, values: Floats) -> Floats:
        return np.log(values) if self.log else values

    def outward(self, values: Floats, lift: float = 0.0) -> Floats:
        return self.limit(np.exp(values + lift) if self.log else values)

    def limit(self, values: Floats) -> Floats:
        return np.clip(values, self.floor, self.ceiling)

    def tobit_imputed(self, target: Floats, mean: Floats, sd: float) -> Floats:
        """On the modelling scale: a value at a limit is replaced by its expectation beyond it, as in a Tobit model."""
        found = self.inward(target)
        for limit, sign in ((self.ceiling, 1), (self.floor, -1)):
            if np.sum(piled := target == limit) >= PILE_AREAS:
                beyond = sign * (found[piled] - mean[piled]) / sd
                hazard = np.sqrt(2 / np.pi) / special.erfcx(beyond / np.sqrt(2))
                found = found.copy()
                found[piled] = mean[piled] + sign * sd * hazard
        return found

    def lift(self, held_out: Floats, target: Floats) -> float:
        """What to add to a prediction of the logarithm to get the mean, judged from held-out errors (smearing)."""
        if not self.log:
            return 0.0
        held_out = np.minimum(held_out, np.log(self.ceiling))
        # Weighted towards the large values, which make up most of the squared error, but not ruled by them.
        weights = np.exp((held_out - held_out.max()) / 2)
        return float(np.log(np.average(np.exp(np.log(target) - held_out), weights=weights)))
