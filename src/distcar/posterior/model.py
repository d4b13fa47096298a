"""A latent Gaussian model, as plain data that can travel to a worker.

    predictor = offset + intercept + linear terms + penalised terms + noisy terms + field + error

The error is independent between areas, with a known variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distcar.arrays import Floats
from distcar.spec.priors import Prior

# The papers' priors.
VAGUE_SD = 100_000**0.5
GAMMA_PRECISION = Prior("gamma", (1.0, 0.01))
WIDE_LOGIT = Prior("logit-normal", (0.0, 10.0))
WIDE_HALF_NORMAL = Prior("half-normal", (1000**0.5,))
EVEN_PC = Prior("pc", (0.5, 0.5))


@dataclass(frozen=True)
class Gaussian:
    """Observations round the predictor; NaN where there is none. The default priors suit an sd of order 1."""

    values: Floats
    sd_prior: Prior = GAMMA_PRECISION


@dataclass(frozen=True)
class Poisson:
    """Counts with mean expected * exp(predictor).

    A count of NaN is known to lie below `below` where that is positive, and says nothing otherwise.
    An area with no expected count says nothing either.
    """

    counts: Floats
    expected: Floats
    below: Floats | None = None


@dataclass(frozen=True)
class Linear:
    """Columns with a slope each, in their own units. A prior sd of NaN means VAGUE_SD per sd of the column."""

    matrix: Floats
    names: tuple[str, ...]
    prior_sd: Floats | float = np.nan


@dataclass(frozen=True)
class Penalised:
    """Columns whose slopes are independent N(0, sd^2).

    With a `prior`, the sd is a first guess. Without, it is known, or is the field's if it is None.
    """

    basis: Floats
    name: str
    sd: float | None
    prior: Prior | None = None


@dataclass(frozen=True)
class Noisy:
    """A slope on a true value that is N(given value, error_sd^2): Berkson measurement error."""

    values: Floats
    name: str
    error_sd: float
    prior_sd: float = np.nan


@dataclass(frozen=True)
class Leroux:
    """Precision (rho (D - W) + (1 - rho) I) / sd^2, summing to zero."""

    adjacency: sparse.csr_array
    sd_prior: Prior = GAMMA_PRECISION
    rho_prior: Prior = WIDE_LOGIT


@dataclass(frozen=True)
class Sar:
    """Precision (I - rho W)'(I - rho W) / sd^2, with the rows of W summing to one."""

    adjacency: sparse.csr_array
    sd_prior: Prior = GAMMA_PRECISION
    rho_prior: Prior = WIDE_LOGIT


@dataclass(frozen=True)
class Bym2:
    """sd (sqrt(1 - rho) v + sqrt(rho) u), with v independent and u an intrinsic CAR scaled within each component."""

    adjacency: sparse.csr_array
    sd_prior: Prior = WIDE_HALF_NORMAL
    rho_prior: Prior = EVEN_PC


Field = Leroux | Sar | Bym2


@dataclass(frozen=True)
class LatentModel:
    likelihood: Gaussian | Poisson
    field: Field | None = None
    offset: Floats | float = 0.0
    linear: Linear | None = None
    penalised: tuple[Penalised, ...] = ()
    noisy: tuple[Noisy, ...] = ()
    error_variance: float = 0.0
    intercept_sd: float = np.nan

    @property
    def size(self) -> int:
        return len(self.likelihood.values if isinstance(self.likelihood, Gaussian) else self.likelihood.counts)
