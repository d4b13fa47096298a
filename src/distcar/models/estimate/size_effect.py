"""More room for small areas to differ from what their covariates and neighbours suggest.

The large areas, whose values are precise, set the variances and the covariates' effect. But a small area averages over
fewer people, and often has extreme covariates, so the model can miss it by more. One variance for all would then give
the small areas intervals that are too narrow.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from distcar.arrays import Floats
from distcar.posterior.hyperparameters import Tensor, Values
from distcar.posterior.result import Posterior
from distcar.posterior.terms.base import Term, Twin

# The variance halves at this share of the median size. On simulated counties, 1 left the smallest fifth covered 90% of
# the time; with no such floor, the variance of a tiny area has no bound.
HALF_SIZE = 0.25
# With fewer areas the data say almost nothing of this variance.
FEWEST_AREAS = 500
# This share more variance in the smallest fifth of the areas would cost them about one point of coverage.
NEGLIGIBLE = 0.1
# The sd's prior is exponential, with a 1% chance of exceeding 1, and its posterior is summed over this grid.
PRIOR_RATE = -math.log(0.01)
SDS = np.linspace(0, 1.5, 1501)


@dataclass(frozen=True)
class SizeEffect(Term):
    """An independent effect in each row, of variance sd^2 times its share."""

    name = "size"

    shares: Floats
    sd: float

    @classmethod
    def learn(cls, sizes: Floats, without: Posterior) -> "SizeEffect | None":
        """From the leave-one-out errors of a fit `without` it; None if it is negligible.

        The variance is set to its posterior mean. As a hyperparameter it would triple the time of a fit. And small
        areas say so little that a test of significance would leave it out of half the maps that need it.
        """
        sites, marginals = without.start.sites, without.marginals
        assert sites is not None and marginals is not None
        shares = HALF_SIZE / (HALF_SIZE + np.nan_to_num(sizes / np.median(sizes[sizes > 0]), nan=1.0))
        mean, variance = marginals.held_out
        precisions = sites.weights / (1 + sites.weights * variance)
        scores = (precisions * np.where(precisions > 0, sites.values - mean, 0)) ** 2 - precisions
        # What all areas share is another variance's business.
        excess = shares - np.average(shares, weights=precisions**2)
        slope, information = excess @ scores / 2, np.sum((excess * precisions) ** 2) / 2
        added = softmax(slope * SDS**2 - information * SDS**4 / 2 - PRIOR_RATE * SDS) @ SDS**2
        smallest = shares >= np.quantile(shares, 0.8)
        matters = added * excess[smallest].mean() > NEGLIGIBLE * variance[smallest].mean()
        return cls(shares, math.sqrt(added)) if matters else None

    def independent_variance(self, at: Values) -> Floats:
        return self.sd**2 * self.shares

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        from distcar.posterior.symbolic import standard_normal

        effect = self.sd * np.sqrt(self.shares) * standard_normal(len(self.shares))
        return Twin(effect, effect=effect)
