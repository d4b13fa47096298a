"""What the engine, the models and the report ask of a family."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distcar.archive import checkpointed
from distcar.arrays import Bools, Floats, Ints
from distcar.caching import cached_property
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude, Tensor, Values
from distcar.spec.priors import Prior


@checkpointed
@dataclass(frozen=True)
class Sites:
    """Each row's likelihood as exp(-weight (predictor - value)^2 / 2). A row with no data has weight 0."""

    weights: Floats
    values: Floats


@dataclass(frozen=True)
class Tilted:
    """Each row's posterior under its true likelihood: moments of the predictor, the level and the log-likelihood."""

    mean: Floats
    variance: Floats
    third: Floats
    level: Floats
    squared_level: Floats
    log_likelihood: Floats
    squared_log_likelihood: Floats
    likelihood: Floats


@dataclass(frozen=True)
class Sweep:
    """One update of every site. `correction` turns the sites' log evidence into the likelihood's.

    `misfit` bounds the squared shift, in posterior sds, that the new sites would give any linear term.
    """

    sites: Sites
    tilted: Tilted
    correction: float
    misfit: float


@dataclass(frozen=True)
class Words:
    """How a family is spoken of. `level` is what an area has, and `effect` is how two levels are compared."""

    distribution: str
    predictor: str
    level: str
    effect: str
    # What an effect changes, as in "a 5% higher risk".
    changed: str
    # What to try if the outcome varies more than the family allows.
    if_too_variable: str

    @property
    def is_ratio(self) -> bool:
        return self.effect != "difference"

    @property
    def no_effect(self) -> float:
        return float(self.is_ratio)

    def effect_of(self, change: Floats) -> Floats:
        """The effect of a change in the predictor."""
        with np.errstate(over="ignore"):
            return np.exp(change) if self.is_ratio else change


@dataclass(frozen=True)
class Likelihood:
    """A row's *level* is the inverse link of its predictor: a relative risk, a proportion or a mean.

    `values` are NaN where nothing was observed. `size` says how much a row's value is worth, as its family defines
    it, and a row of size 0 says nothing. A missing value is known to lie below `below` where that is positive.
    """

    name: ClassVar[str]
    words: ClassVar[Words]
    # Whether the likelihood is Gaussian in the predictor, so that `exact_sites` needs no sweeps.
    is_gaussian: ClassVar[bool] = False
    # Whether it has an unknown noise that an independent effect on each row could not be told from.
    has_free_noise: ClassVar[bool] = False

    values: Floats
    size: Floats
    below: Floats | None = None

    @classmethod
    def of(cls, values: Floats, size: Floats, below: Floats | None, priors: Mapping[str, Prior]) -> Self:
        """For a user's outcome, with priors that suit its units unless `priors` names them."""
        return cls(values, size, below)

    @classmethod
    def faults(cls, values: Floats, size: Floats) -> Iterator[tuple[Bools, str]]:
        """Rows that the family cannot take, with a message that has {outcome}, {size} and {rows} to fill in."""
        yield np.isinf(values), "The {outcome} is infinite in {rows}. Correct or empty those cells."
        yield (
            (size < 0) | np.isinf(size),
            (
                "The {size} is negative or infinite in {rows}. Correct or empty those cells. If the column holds "
                "logarithms, give the numbers themselves."
            ),
        )

    def take(self, rows: Ints) -> Self:
        below = None if self.below is None else self.below[rows]
        return replace(self, values=self.values[rows], size=self.size[rows], below=below)

    @cached_property
    def censored(self) -> Bools:
        bounded = False if self.below is None else self.below > 0
        return (self.size > 0) & np.isnan(self.values) & bounded

    @cached_property
    def informative(self) -> Bools:
        return (self.size > 0) & (np.isfinite(self.values) | self.censored)

    @property
    def unit(self) -> float:
        """The size of a large effect on the predictor, by which default priors are scaled."""
        return 1.0

    @property
    def centre(self) -> float:
        """Where a vague prior for the intercept is centred."""
        return 0.0

    def spread(self, offset: Floats | float) -> float:
        return float(np.std((self.first_sites().values - offset)[self.informative]))

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        return ()

    def link(self, level: Floats) -> Floats:
        raise NotImplementedError

    def inverse_link(self, predictor: Floats) -> Floats:
        raise NotImplementedError

    @property
    def multiplier(self) -> Floats:
        """A row's mean is its level times this."""
        raise NotImplementedError

    def variance(self, level: Floats, at: Values) -> Floats:
        """Of each row's value, at a known level."""
        raise NotImplementedError

    def log_density(self, predictor: Floats, at: Values) -> Floats:
        """Each row's log-likelihood; 0 where it has no data."""
        raise NotImplementedError

    def sample(self, predictor: Floats, at: Values, random: np.random.Generator) -> Floats:
        """New values. The last axis of `predictor` is the rows."""
        raise NotImplementedError

    def overall_level(self) -> float:
        """The one level that fits all the rows best."""
        raise NotImplementedError

    def as_risk_ratio(self, change: Floats) -> Floats:
        """The ratio of risks that a change in the predictor amounts to, or stands for."""
        raise NotImplementedError

    def empirical_predictor(self, predictor: Floats | float) -> Floats:
        """Each row's predictor as its own value gives it, for forests to learn from; 0 where it has no data.

        A censored value is filled in from `predictor`.
        """
        raise NotImplementedError

    def first_sites(self) -> Sites:
        """From the values alone."""
        raise NotImplementedError

    def exact_sites(self, at: Values) -> tuple[Sites, float]:
        """If `is_gaussian`: the sites, and their correction."""
        raise NotImplementedError

    def sweep(self, sites: Sites, mean: Floats, variance: Floats, at: Values) -> Sweep:
        """Update the sites, given the predictor's marginals under them."""
        raise NotImplementedError

    def twin(self, predictor: Tensor, at: Mapping[str, Tensor]) -> None:
        """Add the observations to the PyMC model that is being built."""
        raise NotImplementedError
