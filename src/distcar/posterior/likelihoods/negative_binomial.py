"""Counts that vary more than Poisson counts do, as when cases come in clusters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numba import njit
from scipy.special import gammaln

from distcar.arrays import Floats
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude, Tensor, Values, standard_deviation
from distcar.posterior.likelihoods.poisson import Poisson
from distcar.posterior.likelihoods.quadrature import Rows, evaluate, inlined, tilt
from distcar.spec.priors import Prior

OVERDISPERSION_SD = "overdispersion_sd"
OVERDISPERSION_PRIOR = Prior("pc", (1.0, 0.01))
# Below this the counts are Poisson to any data, and the log-gamma functions lose their digits.
LEAST_LOG_SD = -7.0
# Stands for the shape before there is a fit. It only guides first guesses and the filling of censored counts.
NEARLY_POISSON = 1e4


@inlined
def _log_mass(count: float, size: float, shape: float, log_mean: float) -> tuple[float, float]:
    mean = math.exp(log_mean)
    return count * log_mean - (count + shape) * math.log1p(mean / shape), mean


@inlined
def _slopes(count: float, size: float, shape: float, log_mean: float) -> tuple[float, float]:
    mean = math.exp(log_mean)
    kept = shape / (shape + mean)
    return kept * (count - mean), kept * (count + shape) * mean / (shape + mean)


@inlined
def _ratios(size: float, shape: float, log_mean: float) -> tuple[float, float]:
    share = 1 / (1 + shape * math.exp(-log_mean))
    return share, share * shape


@njit(cache=True, nogil=True)
def _evaluate(rows: Rows, shape: float, predictor: Floats) -> Floats:
    return evaluate(_log_mass, _ratios, rows, shape, predictor)


@njit(cache=True, nogil=True)
def _tilt(rows: Rows, shape: float, centres: Floats, precisions: Floats, starts: Floats) -> Floats:
    return tilt(_log_mass, _slopes, _ratios, rows, shape, centres, precisions, starts)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A Poisson count whose mean is multiplied by gamma noise of mean 1 and sd `overdispersion_sd`.

    The variance is mean + mean^2 / shape, where shape = overdispersion_sd^-2 is R's `theta` or `size`.
    """

    name = "negative-binomial"
    words = replace(Poisson.words, distribution="negative binomial", if_too_variable="Check the most extreme areas.")
    _evaluate, _tilt = _evaluate, _tilt

    sd_prior: Prior = OVERDISPERSION_PRIOR

    @classmethod
    def of(cls, values: Floats, size: Floats, below: Floats | None, priors: Mapping[str, Prior]) -> Self:
        return cls(values, size, below, priors.get("overdispersion", cls.sd_prior))

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        sd = standard_deviation(OVERDISPERSION_SD, self.sd_prior, magnitude)
        return (replace(sd, bounds=(LEAST_LOG_SD, sd.bounds[1])),)

    def _shape(self, at: Values) -> float:
        return math.exp(-2 * at[OVERDISPERSION_SD]) if at else NEARLY_POISSON

    def variance(self, level: Floats, at: Values) -> Floats:
        mean = self.size * level
        return mean + mean**2 / self._shape(at)

    def sample(self, predictor: Floats, at: Values, random: np.random.Generator) -> Floats:
        shape = self._shape(at)
        with np.errstate(divide="ignore"):
            return super().sample(predictor + np.log(random.gamma(shape, 1 / shape, predictor.shape)), at, random)

    def _constant(self, counts: Floats, size: Floats, shape: float) -> Floats:
        return gammaln(counts + shape) - gammaln(shape) - counts * np.log(shape) - gammaln(counts + 1)

    def _distribution(self, predictor: Tensor, size: Floats, at: Mapping[str, Tensor]) -> Tensor:
        from distcar.posterior.symbolic import pm, pt

        return pm.NegativeBinomial.dist(mu=size * pt.exp(predictor), alpha=pt.exp(-2 * at[OVERDISPERSION_SD]))
