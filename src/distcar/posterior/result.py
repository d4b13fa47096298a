"""What either engine returns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit, ndtr, ndtri

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.posterior.counts import Sites

Effort = Literal["mode", "draws", "full"]


@storable("start")
@dataclass(frozen=True)
class Start:
    """Where a fit ended, for a similar model to begin from."""

    hyperparameters: Floats
    sites: Sites | None = None


@dataclass(frozen=True)
class FitOptions:
    """How much to compute.

    "mode" fixes the hyperparameters at their mode. "draws" integrates over them coarsely. Both give the
    coefficients, the means and any draws. Only "full", or asking for `areas`, gives each area's variances.
    """

    start: Start | None = None
    effort: Effort = "full"
    draws: int = 0
    seed: tuple[int, ...] = (0,)
    areas: bool = False


@dataclass(frozen=True)
class Estimates:
    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats


@storable("marginals")
@dataclass(frozen=True)
class Skewed:
    """Distributions known by three moments, read as shifted gammas through Wilson and Hilferty's cube root."""

    mean: Floats
    variance: Floats
    skewness: Floats

    @classmethod
    def from_moments(cls, first: Floats, second: Floats, third: Floats, origin: Floats | float = 0.0) -> "Skewed":
        """From moments about `origin`."""
        variance = np.maximum(second - first**2, 1e-30)
        return cls(origin + first, variance, (third - 3 * first * variance - first**3) / variance**1.5)

    @property
    def _bend(self) -> Floats:
        return np.where(np.abs(self.skewness) < 1e-5, 1e-5, np.clip(self.skewness, -2, 2)) / 6

    def quantile(self, probability: float) -> Floats:
        bend = self._bend
        return self.mean + np.sqrt(self.variance) * ((1 + bend * ndtri(probability) - bend**2) ** 3 - 1) / (3 * bend)

    def above(self, value: float) -> Floats:
        bend = self._bend
        standard = (value - self.mean) / np.sqrt(self.variance)
        return ndtr(-(np.cbrt(1 + 3 * bend * standard) - 1 + bend**2) / bend)


@storable("draws")
@dataclass(frozen=True)
class Draws:
    """Joint draws, a column each. Hyperparameters are on their natural scale."""

    coefficients: Floats
    field: Floats
    hyperparameters: Floats


@storable("fit-statistics")
@dataclass(frozen=True)
class FitStatistics:
    mean_deviance: float
    deviance_at_mean: float
    waic: float
    p_w: float

    @property
    def dic(self) -> float:
        return 2 * self.mean_deviance - self.deviance_at_mean

    @classmethod
    def from_areas(cls, mean: Floats, squared: Floats, likelihood: Floats, at_mean: Floats) -> "FitStatistics":
        """From each area's posterior mean of the log-likelihood, of its square and of the likelihood itself, and
        the log-likelihood at the predictor's mean."""
        p_w = float(np.sum(squared - mean**2))
        waic = -2 * (float(np.log(np.maximum(likelihood, np.finfo(float).tiny)).sum()) - p_w)
        return cls(-2 * float(mean.sum()), -2 * float(at_mean.sum()), waic, p_w)


@storable("areas")
@dataclass(frozen=True)
class Areas:
    """Each area's posterior. For counts, `risk` is E exp(predictor), and the statistics are given.

    For a Gaussian likelihood, `held_out` is the mean and variance of the area's observation given all the others.
    """

    predictor: Skewed
    field_variance: Floats
    risk: Floats | None = None
    statistics: FitStatistics | None = None
    held_out: tuple[Floats, Floats] | None = None


@storable("chains")
@dataclass(frozen=True)
class Chains:
    """NUTS draws as (chain, draw, parameter): the coefficients, then the hyperparameters on their natural scale."""

    values: Floats
    diverging: Floats
    r_hat: Floats
    effective_size: Floats


@storable("posterior")
@dataclass(frozen=True)
class Posterior:
    """Coefficients are in their columns' own units, in the order intercept, linear, penalised, noisy.

    The hyperparameters (`noise_sd`, `spatial_sd`, `rho`, `<term>_sd`) are a weighted sample: a row of `nodes`, on
    the log or logit scale, for each of `weights`. For BYM2 the field includes its independent part.
    """

    names: tuple[str, ...]
    coefficients: Floats
    covariance: Floats
    hyperparameter_names: tuple[str, ...]
    nodes: Floats
    weights: Floats
    field_mean: Floats
    predictor_mean: Floats
    start: Start
    draws: Draws | None = None
    areas: Areas | None = None
    log_evidence: float | None = None
    chains: Chains | None = None

    def hyperparameter(self, name: str) -> Floats:
        """Its values at the nodes, on the natural scale."""
        return natural_scale(name, self.nodes[:, self.hyperparameter_names.index(name)])

    @property
    def noise_variance(self) -> float:
        return float(self.weights @ self.hyperparameter("noise_sd") ** 2)

    def contrasts(self, rows: Floats, level: float) -> Estimates:
        """Linear combinations of the coefficients, one for each row."""
        mean = rows @ self.coefficients
        sd = np.sqrt(np.maximum(np.einsum("ij,ij->i", rows @ self.covariance, rows), 0.0))
        if self.chains is not None:
            draws = self.chains.values[..., : len(self.names)] @ rows.T
            ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
            # A method may have added to the covariance, for uncertainty that lies outside the model.
            stretch = sd / np.maximum(draws.std(axis=(0, 1), ddof=1), 1e-300)
            return Estimates(mean, sd, *(mean + stretch * (ends - mean)))
        reach = ndtri((1 + level) / 2) * sd
        return Estimates(mean, sd, mean - reach, mean + reach)

    def parameters(self, level: float = 0.95) -> list[tuple[str, float, float, float, float]]:
        """Rows of (name, mean, sd, lower, upper): the coefficients, then the hyperparameters."""
        found = self.contrasts(np.eye(len(self.names)), level)
        rows = list(zip(self.names, found.mean, found.sd, found.lower, found.upper, strict=True))
        tails = ((1 - level) / 2, (1 + level) / 2)
        for name, linked in zip(self.hyperparameter_names, self.nodes.T, strict=True):
            values = natural_scale(name, linked)
            mean = self.weights @ values
            lower, upper = natural_scale(name, self._quantiles(linked, tails))
            rows.append((name, mean, np.sqrt(self.weights @ (values - mean) ** 2), lower, upper))
        return rows

    def _quantiles(self, values: Floats, tails: tuple[float, float]) -> Floats:
        if self.chains is not None:
            return np.quantile(values, tails)
        # A lattice is too coarse to read quantiles from, but its moments are accurate.
        first, second, third = (self.weights @ (values - values[0]) ** power for power in (1, 2, 3))
        shape = Skewed.from_moments(first, second, third, values[0])
        return np.array([shape.quantile(tail) for tail in tails])


def natural_scale(name: str, linked: Floats) -> Floats:
    return expit(linked) if name == "rho" else np.exp(linked)
