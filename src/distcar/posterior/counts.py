"""The Poisson likelihood, plain and censored, and its Gaussian stand-in by expectation propagation.

Laplace's method expands each area's likelihood round the mode, which is too high a point when counts are small
and the posterior is skewed. Here each stand-in (a "site") is chosen so that the area's posterior mean and variance
are those that the true likelihood gives, by quadrature. For large counts the two agree.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import gammaln

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.posterior.model import Poisson

NODES, _weights = hermegauss(20)
LOG_WEIGHTS = np.log(_weights) + NODES**2 / 2

LEAST_WEIGHT = 1e-10


@storable("sites")
@dataclass(frozen=True)
class Sites:
    """Each area's likelihood as exp(-weight (predictor - value)^2 / 2). An area with no data has weight 0."""

    weights: Floats
    values: Floats


@dataclass(frozen=True)
class Marginals:
    """Each area's posterior: moments of the predictor, E exp(predictor), and moments of the log-likelihood."""

    mean: Floats
    variance: Floats
    third: Floats
    risk: Floats
    log_likelihood: Floats
    squared_log_likelihood: Floats
    likelihood: Floats


@dataclass(frozen=True)
class Sweep:
    """One update of every site. `correction` turns the sites' log evidence into the likelihood's.

    `misfit` bounds the squared shift, in posterior sds, that the new sites would give any linear term.
    """

    sites: Sites
    marginals: Marginals
    correction: float
    misfit: float


class Counts:
    def __init__(self, likelihood: Poisson) -> None:
        missing = np.isnan(likelihood.counts)
        below = np.zeros(len(missing)) if likelihood.below is None else np.nan_to_num(likelihood.below)
        self.informative = (likelihood.expected > 0) & (~missing | (below > 0))
        self.below = np.where(missing & self.informative, below, 0.0)
        self.counts = np.where(missing, 0.0, likelihood.counts)
        self.log_expected = np.log(np.where(self.informative, likelihood.expected, 1.0))
        self._log_factorials = gammaln(self.counts + 1)

    def first_sites(self) -> Sites:
        """Sites from the counts alone; a censored count is guessed from the overall rate."""
        expected = np.exp(self.log_expected)
        filled = np.where(self.below > 0, self.below / 2, self.counts)
        rate = (filled[self.informative].sum() + 0.5) / expected[self.informative].sum()
        guess = np.where(self.below > 0, np.minimum(rate * expected, 0.7 * self.below), self.counts + 0.5)
        weights = np.where(self.below > 0, guess**2 / np.maximum(self.below, 1), guess)
        return Sites(np.maximum(weights, LEAST_WEIGHT) * self.informative, np.log(guess) - self.log_expected)

    def log_likelihood(self, predictor: Floats) -> Floats:
        """Each area's log-likelihood; 0 where it has no data."""
        kernel = _log_kernels(self.counts, self.below, self.log_expected + predictor)
        return np.where(self.informative, kernel - self._log_factorials, 0.0)

    def sweep(self, sites: Sites, mean: Floats, variance: Floats) -> Sweep:
        """Update the sites, given the predictor's marginals under them."""
        live = self.informative
        cavity = np.maximum(1 / variance - sites.weights, 1e-9 * sites.weights)
        cavity_mean = mean + sites.weights * (mean - sites.values) / cavity
        log_mass, *moments = _tilt(
            self.counts, self.below, self.log_expected, self._log_factorials, live, cavity_mean, cavity, mean
        )
        tilted = Marginals(*moments)

        weights = np.maximum(1 / tilted.variance - cavity, LEAST_WEIGHT)
        values = tilted.mean + cavity * (tilted.mean - cavity_mean) / weights
        site_mass = (np.log(2 * np.pi * variance) - cavity * (mean - cavity_mean) ** 2) / 2
        site_mass -= sites.weights * (mean - sites.values) ** 2 / 2
        pull = ((tilted.mean - mean) / variance) ** 2 / np.maximum(weights, sites.weights)
        misfit = pull[live].sum() + np.max(np.log(tilted.variance / variance) ** 2)
        updated = Sites(np.where(live, weights, 0.0), np.where(live, values, 0.0))
        return Sweep(updated, tilted, float((log_mass - site_mass)[live].sum()), float(misfit))


@njit(cache=True, nogil=True)
def _censored(below: float, log_mean: float) -> tuple[float, float]:
    """log P(count < below), and minus its derivative in log_mean."""
    mean = math.exp(log_mean)
    log_edge = below * log_mean - mean - math.lgamma(below + 1)
    term, total = 1.0, 1.0
    if mean < below:
        count = below
        while term > 1e-16 * total:
            count += 1
            term *= mean / count
            total += term
        tail = math.exp(log_edge) * total
        return math.log1p(-tail), below * math.exp(log_edge) / (1 - tail)
    count = below - 1
    while term > 1e-16 * total and count > 0:
        term *= count / mean
        total += term
        count -= 1
    return log_edge + math.log(below * total) - log_mean, mean / total


@njit(cache=True, nogil=True)
def _log_kernels(counts: Floats, below: Floats, log_means: Floats) -> Floats:
    out = counts * log_means - np.exp(log_means)
    for i in np.flatnonzero(below):
        out[i] = _censored(below[i], log_means[i])[0]
    return out


@njit(cache=True, nogil=True)
def _tilted_mode(count: float, below: float, centre: float, precision: float, start: float) -> tuple[float, float]:
    """Mode and curvature, in the log mean, of one likelihood times a normal. The product is log-concave."""
    at, curvature = min(start, 40.0), precision
    low, high = -np.inf, np.inf
    for _ in range(200):
        mean = math.exp(at)
        slope, curvature = count - mean, mean
        if below > 0:
            hazard = _censored(below, at)[1]
            slope, curvature = -hazard, max(hazard * (below - mean + hazard), 0.0)
        curvature += precision
        step = (slope - precision * (at - centre)) / curvature
        if step * step * curvature < 1e-8:
            break
        low, high = (at, high) if step > 0 else (low, at)
        at += min(step, 2.0)
        if not low < at < high:
            at = (low + high) / 2
    return at, curvature


@njit(cache=True, nogil=True)
def _tilt(
    counts: Floats,
    below: Floats,
    log_expected: Floats,
    log_factorials: Floats,
    live: Floats,
    centres: Floats,
    precisions: Floats,
    starts: Floats,
) -> Floats:
    """The log mass of likelihood times cavity, then the rows of `Marginals`, by quadrature round each mode."""
    out = np.zeros((8, len(counts)))
    for i in range(len(counts)):
        if not live[i]:
            out[1, i], out[2, i], out[7, i] = centres[i], 1 / precisions[i], 1.0
            out[4, i] = math.exp(min(centres[i] + 0.5 / precisions[i], 700.0))
            continue
        centre = centres[i] + log_expected[i]
        mode, curvature = _tilted_mode(counts[i], below[i], centre, precisions[i], starts[i] + log_expected[i])
        width = 1 / math.sqrt(curvature)
        top = _censored(below[i], mode)[0] if below[i] > 0 else counts[i] * mode - math.exp(mode)
        peak = top - precisions[i] * (mode - centre) ** 2 / 2
        mass = first = second = third = risk = log_like = log_like_squared = like = 0.0
        for k in range(len(NODES)):
            shift = width * NODES[k]
            at = min(mode + shift, 200.0)
            mean = math.exp(at)
            kernel = _censored(below[i], at)[0] if below[i] > 0 else counts[i] * at - mean
            weight = math.exp(LOG_WEIGHTS[k] + kernel - precisions[i] * (at - centre) ** 2 / 2 - peak)
            if weight > 0:
                value = kernel - log_factorials[i]
                mass += weight
                first += weight * shift
                second += weight * shift**2
                third += weight * shift**3
                risk += weight * mean
                log_like += weight * value
                log_like_squared += weight * value**2
                like += weight * math.exp(value)
        first, second, third = first / mass, second / mass, third / mass
        out[0, i] = peak - log_factorials[i] + math.log(mass * width)
        out[1, i] = mode + first - log_expected[i]
        out[2, i] = second - first**2
        out[3, i] = third - 3 * first * second + 2 * first**3
        out[4, i] = risk / mass / math.exp(log_expected[i])
        out[5, i], out[6, i], out[7, i] = log_like / mass, log_like_squared / mass, like / mass
    return out
