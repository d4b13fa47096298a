"""In a panel, the effect within areas over time beside the effect between areas."""

import numpy as np
import pandas as pd

from distcar.arrays import Floats
from distcar.data.preparation.features import independent_columns
from distcar.models.erf.cells import Cells
from distcar.models.erf.look_alikes import LookAlikes
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.linearised import Linearised
from distcar.posterior.model import LatentModel
from distcar.posterior.result import FitOptions
from distcar.posterior.terms import Slopes

WITHIN, BETWEEN, POOLED = "within", "between", "pooled"
# A column with less than this share of its information left is a combination of the model's own.
LEAST_INFORMATION = 1e-8


def slopes_of(fit: Linearised, columns: Floats) -> tuple[Floats, Floats]:
    """With their covariance."""
    scales = columns.std(axis=0)
    columns = (columns - columns.mean(axis=0)) / scales
    covariance = np.linalg.inv(columns.T @ fit.precision_times(columns))
    return covariance @ (columns.T @ fit.score) / scales, covariance / np.outer(scales, scales)


def pooled_slopes(likelihood: Likelihood, exposures: Floats, confounders: Floats) -> Floats:
    """Of an ordinary regression, which takes every row for a separate area."""
    columns = np.hstack([exposures, confounders])
    columns = columns[:, independent_columns(columns[likelihood.informative])]
    term = Slopes(POOLED, columns, tuple(map(str, range(columns.shape[1]))))
    posterior = fit_laplace(LatentModel(likelihood, (term,)), FitOptions(effort="mode"))
    return posterior.coefficients[posterior.places[POOLED][: exposures.shape[1]]]


def within_and_between(fit: Linearised, look_alikes: LookAlikes, cells: Cells, exposures: Floats) -> pd.DataFrame:
    """Each of the `exposures`' columns is split in three, and each part gets a slope: the periods' means, the areas'
    lasting levels (between), and the rest (within).

    A row has the `slope`'s index, the `comparison`, its `coefficient` and widened `sd`, the `share` of the
    information in the two that is its own, and the `z` of their difference. A part that does not vary has no row.
    """
    count, (between, within) = exposures.shape[1], cells.between_and_within(exposures)
    parts = np.hstack([within, between, cells.period_means(exposures)])
    kept = np.flatnonzero(cells.varies(parts, np.tile(exposures, 3)))
    parts = parts[:, kept] - parts[:, kept].mean(axis=0)
    beyond = fit.regress(parts)[0][cells.live]
    distinct = beyond.var(axis=0) > LEAST_INFORMATION * parts[cells.live].var(axis=0)
    distinct[distinct] = independent_columns(beyond[:, distinct])
    kept, parts = kept[distinct], parts[:, distinct]

    shown = int(np.sum(kept < 2 * count))
    table = pd.DataFrame({"slope": kept % count, "comparison": np.where(kept < count, WITHIN, BETWEEN)}).iloc[:shown]
    if not shown:
        return table
    slopes, covariance = slopes_of(fit, parts)
    table = table.assign(coefficient=slopes[:shown], share=1 / np.diag(covariance)[:shown], z=np.nan)
    table["share"] /= table.groupby("slope")["share"].transform("sum")
    factors = np.array([widening.factor for widening in look_alikes.widenings(parts, shown)])
    covariance = covariance[:shown, :shown] * np.outer(factors, factors)
    for rows in table.groupby("slope").indices.values():
        if len(rows) == 2:
            contrast = np.array([1.0, -1.0])
            table.loc[rows, "z"] = (
                contrast @ slopes[rows] / np.sqrt(contrast @ covariance[np.ix_(rows, rows)] @ contrast)
            )
    return table.assign(sd=np.sqrt(np.diag(covariance)))
