"""Counts of cases beside the counts that were expected."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.special import gammaln

from distcar.arrays import Floats
from distcar.posterior.hyperparameters import Tensor, Values
from distcar.posterior.likelihoods.base import Words
from distcar.posterior.likelihoods.counts import HALF_A_CASE, Counts
from distcar.posterior.likelihoods.quadrature import Rows, evaluate, inlined, tilt

# NumPy samples no larger mean.
LARGEST_MEAN = 1e15


@inlined
def _log_mass(count: float, size: float, shape: float, log_mean: float) -> tuple[float, float]:
    mean = math.exp(log_mean)
    return count * log_mean - mean, mean


@inlined
def _slopes(count: float, size: float, shape: float, log_mean: float) -> tuple[float, float]:
    mean = math.exp(log_mean)
    return count - mean, mean


@inlined
def _ratios(size: float, shape: float, log_mean: float) -> tuple[float, float]:
    return 0.0, math.exp(log_mean)


@njit(cache=True, nogil=True)
def _evaluate(rows: Rows, shape: float, predictor: Floats) -> Floats:
    return evaluate(_log_mass, _ratios, rows, shape, predictor)


@njit(cache=True, nogil=True)
def _tilt(rows: Rows, shape: float, centres: Floats, precisions: Floats, starts: Floats) -> Floats:
    return tilt(_log_mass, _slopes, _ratios, rows, shape, centres, precisions, starts)


@dataclass(frozen=True)
class Poisson(Counts):
    """count ~ Poisson(size exp(predictor)), where `size` is the expected count."""

    name = "poisson"
    words = Words(
        "Poisson",
        "log risk",
        "relative risk",
        "relative risk",
        "risk",
        "Check the most extreme areas, and try --family negative-binomial.",
    )
    _evaluate, _tilt = _evaluate, _tilt

    def link(self, level: Floats) -> Floats:
        return np.log(level)

    def inverse_link(self, predictor: Floats) -> Floats:
        return np.exp(predictor)

    def as_risk_ratio(self, change: Floats) -> Floats:
        return self.words.effect_of(change)

    def variance(self, level: Floats, at: Values) -> Floats:
        return self.size * level

    def sample(self, predictor: Floats, at: Values, random: np.random.Generator) -> Floats:
        return random.poisson(np.minimum(self.size * np.exp(predictor), LARGEST_MEAN)).astype(float)

    def _shift(self, size: Floats) -> Floats:
        return np.log(size)

    def _constant(self, counts: Floats, size: Floats, shape: float) -> Floats:
        return -gammaln(counts + 1)

    def _empirical(self, counts: Floats, size: Floats) -> Floats:
        return np.log(np.where(counts > 0, counts, HALF_A_CASE) / size)

    def _guessed(self, counts: Floats, size: Floats) -> tuple[Floats, Floats]:
        return np.log(counts / size), counts

    def _distribution(self, predictor: Tensor, size: Floats, at: Mapping[str, Tensor]) -> Tensor:
        from distcar.posterior.symbolic import pm, pt

        return pm.Poisson.dist(size * pt.exp(predictor))
