"""Cases among a known number of trials: a prevalence, or any other proportion."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numba import njit
from scipy.special import expit, gammaln, logit

from distcar.arrays import Bools, Floats
from distcar.posterior.hyperparameters import Tensor, Values
from distcar.posterior.likelihoods.base import Words
from distcar.posterior.likelihoods.counts import HALF_A_CASE, Counts, is_fractional
from distcar.posterior.likelihoods.quadrature import Rows, evaluate, inlined, tilt
from distcar.spec.priors import Prior

# From this proportion up, the root of an odds ratio is the better guide to a risk ratio (VanderWeele and Ding, 2017).
COMMON = 0.15


@inlined
def _log_mass(count: float, trials: float, shape: float, log_odds: float) -> tuple[float, float]:
    small = math.exp(-abs(log_odds))
    proportion = (1.0 if log_odds > 0 else small) / (1 + small)
    return count * log_odds - trials * (max(log_odds, 0.0) + math.log1p(small)), proportion


@inlined
def _slopes(count: float, trials: float, shape: float, log_odds: float) -> tuple[float, float]:
    small = math.exp(-abs(log_odds))
    return count - trials * (1.0 if log_odds > 0 else small) / (1 + small), trials * small / (1 + small) ** 2


@inlined
def _ratios(trials: float, shape: float, log_odds: float) -> tuple[float, float]:
    odds = math.exp(log_odds)
    return -odds, trials * odds


@njit(cache=True, nogil=True)
def _evaluate(rows: Rows, shape: float, predictor: Floats) -> Floats:
    return evaluate(_log_mass, _ratios, rows, shape, predictor)


@njit(cache=True, nogil=True)
def _tilt(rows: Rows, shape: float, centres: Floats, precisions: Floats, starts: Floats) -> Floats:
    return tilt(_log_mass, _slopes, _ratios, rows, shape, centres, precisions, starts)


@dataclass(frozen=True)
class Binomial(Counts):
    """count ~ Binomial(size, expit(predictor))."""

    name = "binomial"
    words = Words(
        "binomial",
        "log odds",
        "proportion",
        "odds ratio",
        "odds",
        "Check the most extreme areas. For a survey with weights or clusters, give its estimates with --se.",
    )
    _evaluate, _tilt = _evaluate, _tilt

    @classmethod
    def of(cls, values: Floats, size: Floats, below: Floats | None, priors: Mapping[str, Prior]) -> Self:
        """That a count is below a bound says nothing where there are fewer trials than that."""
        return cls(values, size, None if below is None else np.where(below > size, 0.0, below))

    @classmethod
    def faults(cls, values: Floats, size: Floats) -> Iterator[tuple[Bools, str]]:
        yield from super().faults(values, size)
        yield (
            is_fractional(size),
            "The {size} is not a whole number in {rows}. For a weighted survey, give its estimates with --se.",
        )
        yield (
            values > size,
            "The {outcome} is above the {size} in {rows}. Check that the two are not swapped. If one person can be "
            "counted more than once, give --population in place of --trials.",
        )
        if np.any(values > 0) and not np.any(values < size):
            yield values == size, "The {outcome} equals the {size} wherever it is given, in {rows}. Check --trials."

    def link(self, level: Floats) -> Floats:
        return logit(level)

    def inverse_link(self, predictor: Floats) -> Floats:
        return expit(predictor)

    def as_risk_ratio(self, change: Floats) -> Floats:
        return self.words.effect_of(change if self.overall_level() < COMMON else change / 2)

    def variance(self, level: Floats, at: Values) -> Floats:
        return self.size * level * (1 - level)

    def sample(self, predictor: Floats, at: Values, random: np.random.Generator) -> Floats:
        return random.binomial(np.round(self.size).astype(np.int64), expit(predictor)).astype(float)

    def _shift(self, size: Floats) -> Floats:
        return np.zeros(len(size))

    def _constant(self, counts: Floats, size: Floats, shape: float) -> Floats:
        return gammaln(size + 1) - gammaln(counts + 1) - gammaln(size - counts + 1)

    def _empirical(self, counts: Floats, size: Floats) -> Floats:
        return np.log((counts + HALF_A_CASE) / (size - counts + HALF_A_CASE))

    def _guessed(self, counts: Floats, size: Floats) -> tuple[Floats, Floats]:
        proportion = counts / (size + 2 * HALF_A_CASE)
        return logit(proportion), counts * (1 - proportion)

    def _distribution(self, predictor: Tensor, size: Floats, at: Mapping[str, Tensor]) -> Tensor:
        from distcar.posterior.symbolic import pm

        return pm.Binomial.dist(np.round(size).astype(np.int64), logit_p=predictor)
