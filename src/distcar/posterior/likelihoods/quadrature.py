"""Numba kernels that serve every family of counts. Each is inlined into a family's own function, which is cached.

A family supplies three functions of a row's `size`, the family's `shape` and the linear predictor `at`:

    log_mass(count, size, shape, at) -> the log probability less its constant, and the level
    slopes(count, size, shape, at)   -> its derivative in `at`, and minus its second; both are linear in the count
    ratios(size, shape, at)          -> (a, b) with P(k + 1) / P(k) = (a k + b) / (k + 1), as in Panjer's class
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.polynomial.hermite_e import hermegauss

from distcar.arrays import Bools, Floats

NODES, _weights = hermegauss(20)
LOG_WEIGHTS = np.log(_weights) + NODES**2 / 2
# Larger predictors are cut here, where no count has any probability left and nothing overflows yet.
LARGEST_START, LARGEST_PREDICTOR = 40.0, 200.0

Kernel = Callable[..., Any]
inlined = njit(inline="always")


class Rows(NamedTuple):
    """`below` is 0 unless a count is censored. `shift` is added to the predictor, and `constant` to the log mass."""

    counts: Floats
    below: Floats
    size: Floats
    shift: Floats
    constant: Floats
    live: Bools


@njit(cache=True, nogil=True)
def truncated(below: float, a: float, b: float) -> tuple[float, float, float]:
    """log of P(count < below) / P(0), and the count's mean and variance given that it is below."""
    term, total, first, second, log_scale, count = 1.0, 1.0, 0.0, 0.0, 0.0, 0.0
    while count + 1 < below and term > 1e-17 * total:
        term *= (a * count + b) / (count + 1)
        count += 1
        total, first, second = total + term, first + term * count, second + term * count**2
        if total > 1e100:
            log_scale += math.log(total)
            term, first, second, total = term / total, first / total, second / total, 1.0
    return log_scale + math.log(total), first / total, max(second / total - (first / total) ** 2, 0.0)


@inlined
def _log_kernel(
    log_mass: Kernel, ratios: Kernel, count: float, below: float, size: float, shape: float, at: float
) -> Any:
    """A censored row has a count of 0, so its probability is P(0) times the sum of the ratios."""
    kernel, level = log_mass(count, size, shape, at)
    if below > 0:
        a, b = ratios(size, shape, at)
        kernel += truncated(below, a, b)[0]
    return kernel, level


@inlined
def evaluate(log_mass: Kernel, ratios: Kernel, rows: Rows, shape: float, predictor: Floats) -> Floats:
    """Each row's log-likelihood, and under it the count, or its mean given that it is censored."""
    out = np.zeros((2, len(predictor)))
    for i in np.flatnonzero(rows.live):
        at = min(predictor[i] + rows.shift[i], LARGEST_PREDICTOR)
        kernel, _ = _log_kernel(log_mass, ratios, rows.counts[i], rows.below[i], rows.size[i], shape, at)
        out[0, i], out[1, i] = kernel + rows.constant[i], rows.counts[i]
        if rows.below[i] > 0:
            a, b = ratios(rows.size[i], shape, at)
            out[1, i] = truncated(rows.below[i], a, b)[1]
    return out


@inlined
def _tilted_mode(
    slopes: Kernel, ratios: Kernel, rows: Rows, i: int, shape: float, centre: float, precision: float, start: float
) -> Any:
    """Mode and curvature of one row's likelihood times a normal. The product is log-concave."""
    at, curvature, size = min(start, LARGEST_START), precision, rows.size[i]
    low, high = -np.inf, np.inf
    for _ in range(200):
        count, hidden = rows.counts[i], 0.0
        if rows.below[i] > 0:
            # Louis's identity: the information is that of the filled-in count, less that which is missing.
            a, b = ratios(size, shape, at)
            _, count, variance = truncated(rows.below[i], a, b)
            hidden = variance * (slopes(1.0, size, shape, at)[0] - slopes(0.0, size, shape, at)[0]) ** 2
        slope, curvature = slopes(count, size, shape, at)
        curvature = max(curvature - hidden, 0.0) + precision
        step = (slope - precision * (at - centre)) / curvature
        if step * step * curvature < 1e-8:
            break
        if step > 0:
            low = at
        else:
            high = at
        at += min(step, 2.0)
        if not low < at < high:
            at = (low + high) / 2
    return at, curvature


@inlined
def tilt(
    log_mass: Kernel,
    slopes: Kernel,
    ratios: Kernel,
    rows: Rows,
    shape: float,
    centres: Floats,
    precisions: Floats,
    starts: Floats,
) -> Floats:
    """The log mass of likelihood times cavity, then the fields of `Tilted`, by quadrature round each mode."""
    out = np.zeros((9, len(centres)))
    for i in range(len(centres)):
        count, below, size, shift, live = rows.counts[i], rows.below[i], rows.size[i], rows.shift[i], rows.live[i]
        centre, precision = centres[i] + shift, precisions[i]
        mode, curvature, peak = centre, precision, 0.0
        if live:
            mode, curvature = _tilted_mode(slopes, ratios, rows, i, shape, centre, precision, starts[i] + shift)
            peak = (
                _log_kernel(log_mass, ratios, count, below, size, shape, mode)[0] - precision * (mode - centre) ** 2 / 2
            )
        width = 1 / math.sqrt(curvature)
        mass = first = second = third = level = level_squared = log_like = log_like_squared = like = 0.0
        for k in range(len(NODES)):
            away = width * NODES[k]
            at = mode + away
            kernel, own_level = _log_kernel(log_mass, ratios, count, below, size, shape, min(at, LARGEST_PREDICTOR))
            if not live:
                kernel = 0.0
            weight = math.exp(LOG_WEIGHTS[k] + kernel - precision * (at - centre) ** 2 / 2 - peak)
            if weight > 0:
                value = kernel + rows.constant[i]
                mass += weight
                first += weight * away
                second += weight * away**2
                third += weight * away**3
                level += weight * own_level
                level_squared += weight * own_level**2
                log_like += weight * value
                log_like_squared += weight * value**2
                like += weight * math.exp(value)
        first, second, third, unshift = first / mass, second / mass, third / mass, math.exp(-shift)
        out[0, i] = peak + rows.constant[i] + math.log(mass * width)
        out[1, i] = mode + first - shift
        out[2, i] = second - first**2
        out[3, i] = third - 3 * first * second + 2 * first**3
        out[4, i], out[5, i] = level / mass * unshift, level_squared / mass * unshift**2
        out[6, i], out[7, i], out[8, i] = log_like / mass, log_like_squared / mass, like / mass
    return out
