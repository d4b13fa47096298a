"""Measurements with a noise of unknown size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distcar.arrays import Floats
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude, Tensor, Values, standard_deviation
from distcar.posterior.likelihoods.fay_herriot import FayHerriot
from distcar.posterior.priors import GAMMA_PRECISION
from distcar.spec.priors import Prior

NOISE_SD = "noise_sd"
# In sds of the outcome. It vanishes at zero, where one row for each area cannot tell noise from a rough spatial effect.
NOISE_PRIOR = Prior("gamma", (1.0, 0.001))


@dataclass(frozen=True)
class Gaussian(FayHerriot):
    """value ~ N(predictor, noise_sd^2 / size). Values that are `standard` were centred and scaled by the caller."""

    name = "gaussian"
    words = replace(
        FayHerriot.words,
        distribution="Gaussian",
        if_too_variable="Check the most extreme values, or model a transformed outcome, such as its logarithm.",
    )
    has_free_noise = True

    sd_prior: Prior = GAMMA_PRECISION
    standard: bool = True

    @classmethod
    def of(cls, values: Floats, size: Floats, below: Floats | None, priors: Mapping[str, Prior]) -> Self:
        likelihood = cls(values, size, standard=False)
        return replace(likelihood, sd_prior=priors.get("noise", NOISE_PRIOR.in_units_of(likelihood.unit)))

    @classmethod
    def plain(cls, values: Floats, sd_prior: Prior = GAMMA_PRECISION) -> Self:
        """For values whose sd is of order 1, all as precise as each other."""
        return cls(values, np.ones(len(values)), sd_prior=sd_prior)

    @property
    def unit(self) -> float:
        return 1.0 if self.standard else super().unit

    @property
    def centre(self) -> float:
        return 0.0 if self.standard else super().centre

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        return (standard_deviation(NOISE_SD, self.sd_prior, magnitude),)

    def _noise_variance(self, at: Values) -> float:
        return math.exp(2 * at[NOISE_SD])

    def _noise_twin(self, at: Mapping[str, Tensor]) -> Tensor:
        return np.exp(at[NOISE_SD])
