"""Estimates with known sampling variances, as a survey gives (Fay and Herriot, 1979)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distcar.arrays import Floats
from distcar.caching import cached_property
from distcar.posterior.hyperparameters import Tensor, Values
from distcar.posterior.likelihoods.base import Likelihood, Sites, Sweep, Tilted, Words

# The log risk ratio that a difference of one sd stands for (VanderWeele and Ding, 2017).
LOG_RATIO_PER_SD = 0.91


@dataclass(frozen=True)
class FayHerriot(Likelihood):
    """value ~ N(predictor, 1 / size)."""

    name = "fay-herriot"
    words: ClassVar[Words] = Words(
        "Fay-Herriot",
        "mean",
        "mean",
        "difference",
        "mean",
        "Check the standard errors and the most extreme values, or model a transformed outcome, such as its logit.",
    )
    is_gaussian = True

    @cached_property
    def unit(self) -> float:
        return float(np.std(self.values[self.informative])) or 1.0

    @cached_property
    def centre(self) -> float:
        return float(np.mean(self.values[self.informative]))

    def link(self, level: Floats) -> Floats:
        return level

    def inverse_link(self, predictor: Floats) -> Floats:
        return predictor

    @property
    def multiplier(self) -> Floats:
        return np.ones(len(self.values))

    def _noise_variance(self, at: Values) -> float:
        """The variance of a value of size 1."""
        return 1.0

    def variance(self, level: Floats, at: Values) -> Floats:
        return self._noise_variance(at) / np.where(self.size > 0, self.size, np.nan)

    def log_density(self, predictor: Floats, at: Values) -> Floats:
        variance = self.variance(predictor, at)
        density = -(np.log(2 * np.pi * variance) + (self.values - predictor) ** 2 / variance) / 2
        return np.where(self.informative, density, 0.0)

    def sample(self, predictor: Floats, at: Values, random: np.random.Generator) -> Floats:
        return predictor + np.sqrt(self.variance(predictor, at)) * random.standard_normal(predictor.shape)

    def overall_level(self) -> float:
        return self.centre

    def as_risk_ratio(self, change: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(LOG_RATIO_PER_SD * change / self.unit)

    def empirical_predictor(self, predictor: Floats | float) -> Floats:
        return self.first_sites().values

    @cached_property
    def _sites(self) -> tuple[Sites, float]:
        live = self.informative
        sites = Sites(np.where(live, self.size, 0.0), np.where(live, self.values, 0.0))
        return sites, float(np.log(self.size[live] / (2 * np.pi)).sum() / 2)

    def first_sites(self) -> Sites:
        return self._sites[0]

    def exact_sites(self, at: Values) -> tuple[Sites, float]:
        (sites, correction), noise = self._sites, self._noise_variance(at)
        return Sites(sites.weights / noise, sites.values), correction - self.informative.sum() * np.log(noise) / 2

    def sweep(self, sites: Sites, mean: Floats, variance: Floats, at: Values) -> Sweep:
        weights, squares = sites.weights, (sites.values - mean) ** 2
        constant = np.log(np.where(self.informative, weights / (2 * np.pi), 1.0)) / 2
        log_likelihood = constant - weights * (squares + variance) / 2
        squared = log_likelihood**2 + weights**2 * variance * (squares + variance / 2)
        widening = 1 + weights * variance
        likelihood = np.exp(constant - weights * squares / widening / 2) / np.sqrt(widening)
        tilted = Tilted(mean, variance, 0 * mean, mean, variance + mean**2, log_likelihood, squared, likelihood)
        return Sweep(sites, tilted, float(constant.sum()), 0.0)

    def twin(self, predictor: Tensor, at: Mapping[str, Tensor]) -> None:
        from distcar.posterior.symbolic import pm

        seen = np.flatnonzero(self.informative)
        pm.Normal(
            "observed", predictor[seen], self._noise_twin(at) / np.sqrt(self.size[seen]), observed=self.values[seen]
        )

    def _noise_twin(self, at: Mapping[str, Tensor]) -> Tensor:
        return 1.0
