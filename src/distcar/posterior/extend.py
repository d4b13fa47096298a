"""Predictions from a fitted Gaussian model, for areas outside its graph or within it."""

from typing import Literal

import numpy as np
from scipy import sparse

from distcar.arrays import Floats, Ints
from distcar.posterior.result import Posterior


def predict_new(
    posterior: Posterior,
    prior: Literal["leroux", "sar"],
    neighbours: Ints,
    linear: Floats | None = None,
    offset: Floats | float = 0.0,
) -> tuple[Floats, Floats]:
    """The mean and variance of a new observation in each new area, under a Gaussian likelihood.

    `neighbours` has a row of fitted areas for each new one, and `linear` its linear terms. The variance adds
    the noise, the new area's own spatial effect, and the uncertainty in the fit. Only the last, usually the
    smallest, comes from the posterior's draws: 200 leave about 1% of error in an interval's width.
    """
    draws = posterior.draws
    if draws is None:
        raise ValueError("Predicting new areas needs a posterior with draws.")
    size, count = neighbours.shape
    links = sparse.csr_array(
        (np.ones(neighbours.size), neighbours.ravel(), count * np.arange(size + 1)),
        shape=(size, len(posterior.field_mean)),
    )
    design = np.ones((size, 1)) if linear is None else np.column_stack([np.ones(size), linear])

    def divisor(rho: Floats) -> Floats:
        return rho * count + 1 - rho if prior == "leroux" else np.full_like(rho, count)

    rho, sd = posterior.hyperparameter("rho"), posterior.hyperparameter("spatial_sd")
    pull = posterior.weights @ (rho / divisor(rho))
    mean = offset + design @ posterior.coefficients + pull * (links @ posterior.field_mean)

    drawn_rho = draws.hyperparameters[posterior.hyperparameter_names.index("rho")]
    drawn = design @ draws.coefficients + drawn_rho / divisor(drawn_rho) * (links @ draws.field)
    uncertainty = np.mean((drawn - (mean - offset)[:, None]) ** 2, axis=1)
    own = posterior.weights @ (sd**2 / divisor(rho) if prior == "leroux" else sd**2)
    return mean, uncertainty + own + posterior.noise_variance


def predict_within(
    posterior: Posterior, areas: Ints, linear: Floats | None = None, offset: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The mean and variance of an observation in areas of the fitted graph, whose linear terms come only now.

    Each part's variance is exact, and the correlation between them comes from the posterior's draws.
    """
    draws = posterior.draws
    if draws is None or posterior.areas is None:
        raise ValueError("Predicting within the graph needs a posterior with draws and areas.")
    design = np.ones((len(areas), 1)) if linear is None else np.column_stack([np.ones(len(areas)), linear])
    trend, field = design @ posterior.coefficients, posterior.field_mean[areas]
    trend_variance = np.einsum("ij,ij->i", design @ posterior.covariance, design)
    field_variance = posterior.areas.field_variance[areas]
    first, second = design @ draws.coefficients - trend[:, None], draws.field[areas] - field[:, None]
    correlation = np.sum(first * second, axis=1) / np.sqrt(np.sum(first**2, axis=1) * np.sum(second**2, axis=1))
    shared = 2 * correlation * np.sqrt(trend_variance * field_variance)
    return offset + trend + field, trend_variance + field_variance + shared + posterior.noise_variance
