"""Counts, plain and censored, and their Gaussian stand-in by expectation propagation.

Laplace's method expands each row's likelihood round the mode, which is too high a point when counts are small
and the posterior is skewed. Here each stand-in (a "site") is chosen so that the row's posterior mean and variance
are those that the true likelihood gives, by quadrature. For large counts the two agree.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distcar.arrays import Bools, Floats, Ints
from distcar.caching import cached_property
from distcar.posterior.hyperparameters import Tensor, Values
from distcar.posterior.likelihoods.base import Likelihood, Sites, Sweep, Tilted
from distcar.posterior.likelihoods.quadrature import Kernel, Rows

LEAST_WEIGHT = 1e-10
# Stands for a count of zero inside a logarithm.
HALF_A_CASE = 0.5


@dataclass(frozen=True)
class Counts(Likelihood):
    """A row's mean is `size` times its level. A family supplies its kernels, built from those of `quadrature`."""

    _evaluate: ClassVar[Kernel]
    _tilt: ClassVar[Kernel]

    @classmethod
    def faults(cls, values: Floats, size: Floats) -> Iterator[tuple[Bools, str]]:
        yield values < 0, "The {outcome} is negative in {rows}. If that is a code for missing, name it in --missing."
        yield from super().faults(values, size)
        yield (
            is_fractional(values),
            "The {outcome} is not a whole number in {rows}. Give counts of cases, not rates. For an estimated rate "
            "or mean, give its standard error with --se.",
        )
        yield (size == 0) & (values > 0), "The {size} is zero in {rows} with cases. Correct it, or empty those counts."

    def _shape(self, at: Values) -> float:
        return 0.0

    def _shift(self, size: Floats) -> Floats:
        """What the kernels' predictor has over the model's."""
        raise NotImplementedError

    def _constant(self, counts: Floats, size: Floats, shape: float) -> Floats:
        """The part of the log probability that `log_mass` leaves out."""
        raise NotImplementedError

    def _empirical(self, counts: Floats, size: Floats) -> Floats:
        raise NotImplementedError

    def _distribution(self, predictor: Tensor, size: Floats, at: Mapping[str, Tensor]) -> Tensor:
        """PyMC's distribution of rows of this size."""
        raise NotImplementedError

    @cached_property
    def _shaped(self) -> dict[float, Rows]:
        return {}

    def _rows(self, shape: float) -> Rows:
        """The last shape's rows are kept, since most families have only one."""
        if (rows := self._shaped.get(shape)) is None:
            live = self.informative
            counts, size = np.where(live, np.nan_to_num(self.values), 0.0), np.where(live, self.size, 1.0)
            below = np.where(self.censored, 0.0 if self.below is None else self.below, 0.0)
            rows = Rows(counts, below, size, self._shift(size), self._constant(counts, size, shape) * live, live)
            self._shaped.clear()
            self._shaped[shape] = rows
        return rows

    @property
    def multiplier(self) -> Floats:
        return self.size

    def spread(self, offset: Floats | float) -> float:
        return min(super().spread(offset), 1.0)

    def log_density(self, predictor: Floats, at: Values) -> Floats:
        shape = self._shape(at)
        return type(self)._evaluate(self._rows(shape), shape, np.asarray(predictor, dtype=float))[0]

    def _filled(self, predictor: Floats | float) -> Floats:
        """The counts, each censored one replaced by its mean at this predictor, given that it is below its bound."""
        shape = self._shape({})
        return type(self)._evaluate(self._rows(shape), shape, np.zeros(len(self.values)) + predictor)[1]

    def overall_level(self) -> float:
        """Censored counts are included by expectation-maximisation."""
        total = self.size[self.informative].sum()
        level = np.nansum(self.values[self.informative]) / total
        for _ in range(50 if self.censored.any() else 0):
            level = self._filled(self.link(level)).sum() / total
        return float(level)

    def empirical_predictor(self, predictor: Floats | float) -> Floats:
        rows = self._rows(self._shape({}))
        return np.where(rows.live, self._empirical(self._filled(predictor), rows.size), 0.0)

    def first_sites(self) -> Sites:
        """A censored count is guessed from the overall level."""
        counts, below, size, _, _, live = self._rows(self._shape({}))
        filled = np.where(below > 0, below / 2, counts)
        level = (filled[live].sum() + HALF_A_CASE) / size[live].sum()
        guess = np.where(below > 0, np.minimum(level * size, 0.7 * below), counts + HALF_A_CASE)
        values, weights = self._guessed(guess, size)
        weights = np.where(below > 0, weights * guess / np.maximum(below, 1), weights)
        return Sites(np.maximum(weights, LEAST_WEIGHT) * live, values)

    def _guessed(self, counts: Floats, size: Floats) -> tuple[Floats, Floats]:
        """The predictor, and the information about it, in counts that are above zero."""
        raise NotImplementedError

    def sweep(self, sites: Sites, mean: Floats, variance: Floats, at: Values) -> Sweep:
        live, shape = self.informative, self._shape(at)
        cavity = np.maximum(1 / variance - sites.weights, 1e-9 * sites.weights)
        cavity_mean = mean + sites.weights * (mean - sites.values) / cavity
        log_mass, *moments = type(self)._tilt(self._rows(shape), shape, cavity_mean, cavity, mean)
        tilted = Tilted(*moments)

        weights = np.maximum(1 / tilted.variance - cavity, LEAST_WEIGHT)
        values = tilted.mean + cavity * (tilted.mean - cavity_mean) / weights
        site_mass = (np.log(2 * np.pi * variance) - cavity * (mean - cavity_mean) ** 2) / 2
        site_mass -= sites.weights * (mean - sites.values) ** 2 / 2
        pull = ((tilted.mean - mean) / variance) ** 2 / np.maximum(weights, sites.weights)
        misfit = pull[live].sum() + np.max(np.log(tilted.variance / variance) ** 2)
        updated = Sites(np.where(live, weights, 0.0), np.where(live, values, 0.0))
        return Sweep(updated, tilted, float((log_mass - site_mass)[live].sum()), float(misfit))

    def twin(self, predictor: Tensor, at: Mapping[str, Tensor]) -> None:
        """A censored count's probability is the sum over the counts that it could be."""
        from distcar.posterior.symbolic import add_log_density, pm, pt

        def log_probability(rows: Ints, counts: Floats) -> Tensor:
            return pm.logp(self._distribution(predictor[rows], self.size[rows], at), counts.astype(np.int64))

        seen, hidden = np.flatnonzero(self.informative & ~self.censored), np.flatnonzero(self.censored)
        add_log_density(log_probability(seen, self.values[seen]).sum())
        if len(hidden):
            below = self._rows(self._shape({})).below[hidden]
            counts = np.arange(below.max())[:, None]
            terms = pt.where(counts < below, log_probability(hidden, np.minimum(counts, below - 1)), -1e30)
            add_log_density(pm.math.logsumexp(terms, axis=0, keepdims=False).sum())


def is_fractional(values: Floats) -> Bools:
    return np.abs(np.nan_to_num(values, posinf=0, neginf=0) % 1 - 0.5) < 0.5 - 1e-6
