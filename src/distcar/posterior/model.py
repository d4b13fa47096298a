"""A latent Gaussian model, as plain data that can travel to a worker.

observations ~ likelihood(predictor)
predictor = offset + intercept + the sum of the terms
"""

from dataclasses import dataclass, replace

import numpy as np

from distcar.arrays import Floats
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.terms import Term


@dataclass(frozen=True)
class LatentModel:
    """Terms have distinct names. An `intercept_sd` is about the predictor where every column is zero; NaN is vague.

    `split` says whether a space-time effect is solved in parts or factored whole. None chooses by its size.
    """

    likelihood: Likelihood
    terms: tuple[Term, ...] = ()
    offset: Floats | float = 0.0
    intercept_sd: float = np.nan
    split: bool | None = None

    @property
    def size(self) -> int:
        return len(self.likelihood.values)

    def with_terms(self, *terms: Term) -> "LatentModel":
        return replace(self, terms=(*self.terms, *terms))

    def hyperparameters(self) -> list[Hyperparameter]:
        """The likelihood's, then each term's."""
        unit = self.likelihood.unit
        magnitude = Magnitude(unit, max(self.likelihood.spread(self.offset), 1e-3 * unit), self.size)
        of_terms = (one for term in self.terms for one in term.hyperparameters(magnitude))
        return [*self.likelihood.hyperparameters(magnitude), *of_terms]
