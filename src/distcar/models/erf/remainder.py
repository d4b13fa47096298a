"""The doubt that is left once terms are chosen: many weak shapes in the confounders, which no search can single out.

They are a Gaussian process, B u with u ~ N(0, variance I). The outcome can seldom show its size, since a remainder
too weak to see is enough to bias a slope. So it is made as large as a fixed loss of precision allows. The loss is spent
on the functions of the confounders that the exposure most resembles. Where the outcome does show a remainder, that
sets the size instead.

Only one combination of the features matters to each exposure's slope, so only those enter the model.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from distcar.arrays import Floats
from distcar.compute import one_blas_thread
from distcar.models.erf.regression import standardised
from distcar.models.erf.selection import Selection
from distcar.posterior.linearised import Linearised
from distcar.posterior.model import LatentModel
from distcar.posterior.result import Start

# The most by which the process may widen a slope's interval. In the development studies of benchmarks/confounding.py
# this took a sixth to a half off the bias, in sds; 1.15 took more, but every unconfounded study would pay for it.
WIDENING = 1.07
# Of the likeliest variance. That one is best for prediction, but shrinks the process and so leaves a bias. Twice the
# sd hardly widens a study that has no remainder.
UNDERSMOOTHING = 4.0
# Of each of the two kinds. The time grows as its square.
FEATURES = 200
# The Matérn kernel's range, in sds of each confounder, times the root of their number. Chosen terms have the broad
# shapes, so it is short: in development 0.2 and 0.5 left about the same bias, and 1.5 more.
RANGE = 0.25
# The typical width, in sds, of a bump in one, two or three variables: each covers a tenth to a third of the areas.
BUMP_WIDTHS = (0.5, 0.7, 0.9)
# The sd of the log of a bump's width, so that no one scale is assumed.
WIDTH_SPREAD = 0.3
# The variances tried, over the one at which the best-known feature is half shrunk: from no effect to no shrinkage.
VARIANCES = np.logspace(-3, 5, 400)
# Bounds the scratch memory.
COLUMNS_AT_ONCE = 50


def find_remainder(
    model: LatentModel,
    mode: Start,
    slope_terms: frozenset[str],
    curve_terms: frozenset[str],
    exposures: Floats,
    confounders: Floats,
    selection: Selection,
    seed: tuple[int, ...],
) -> Floats:
    """A unit of work. The features are of two kinds, for shapes in all the confounders at once and in a few.

    Bumps favour the confounders that the chosen terms use, and may also lie in what those terms predict.
    """
    random, count = np.random.default_rng(seed), confounders.shape[1]
    variables = _evened(np.column_stack([confounders, selection.fitted]))
    uses = 1.0 + np.array([sum(index in term for term in selection.uses) for index in range(count)])
    chances = np.r_[uses, np.full(selection.fitted.shape[1], uses.mean())]
    with one_blas_thread():
        kinds = _matern(variables[:, :count], random), _bumps(variables, chances / chances.sum(), random)
        columns = remainder_columns(Linearised(model, mode, slope_terms), exposures, kinds)
        # What the confounders' own columns can fit is left to them, so that their slopes keep their meaning.
        return Linearised(model, mode, slope_terms | curve_terms).regress(columns)[0]


def remainder_columns(fit: Linearised, exposures: Floats, kinds: tuple[Floats, ...]) -> Floats:
    """Columns whose N(0, 1) slopes do to the exposures' slopes what the whole process would. `fit` lacks the latter."""
    count = exposures.shape[1]
    columns = np.column_stack([standardised(exposures), *kinds])
    blocks = np.array_split(columns, -(-columns.shape[1] // COLUMNS_AT_ONCE), axis=1)
    gram = np.hstack([columns.T @ fit.precision_times(block) for block in blocks])
    # Each kind gets an equal share of what the model does not yet explain.
    sizes = np.split(np.diag(gram)[count:], np.cumsum([kind.shape[1] for kind in kinds])[:-1])
    scales = np.concatenate([np.full(len(size), max(size.sum(), 1e-12) ** -0.5) for size in sizes])
    strengths, axes = np.linalg.eigh(gram[count:, count:] * np.outer(scales, scales))
    strengths, axes = np.maximum(strengths, 0.0), scales[:, None] * axes
    overlaps = axes.T @ gram[count:, :count]

    information, scores = gram[:count, :count], columns.T @ fit.score
    variance = max(
        _largest_variance(information, overlaps, strengths),
        _plausible_variance(information, overlaps, strengths, scores[:count], axes.T @ scores[count:]),
    )
    directions = np.linalg.qr(overlaps / (1 + variance * strengths[:, None]))[0]
    return columns[:, count:] @ (np.sqrt(variance) * axes @ directions)


def _largest_variance(information: Floats, overlaps: Floats, strengths: Floats) -> float:
    """That widens no slope by more than WIDENING, whether it is fitted alone or beside the others."""
    variances, _, left = _given_variances(information, overlaps, strengths)
    slopes = np.hstack([1 / np.einsum("vii->vi", left), np.einsum("vii->vi", np.linalg.inv(left))])
    allowed = np.all(slopes <= WIDENING**2 * slopes[0], axis=1)
    return float(variances[np.logical_and.accumulate(allowed)].max(initial=0.0))


def _plausible_variance(
    information: Floats, overlaps: Floats, strengths: Floats, own_scores: Floats, scores: Floats
) -> float:
    """UNDERSMOOTHING times the variance that the outcome makes most likely, with the exposures' slopes free."""
    variances, shrunk, left = _given_variances(information, overlaps, strengths)
    pulls = own_scores - (shrunk * scores) @ overlaps
    explained = shrunk @ scores**2 + np.einsum("vi,vij,vj->v", pulls, np.linalg.inv(left), pulls)
    deviance = np.log1p(variances[:, None] * strengths).sum(axis=1) + np.linalg.slogdet(left)[1] - explained
    return UNDERSMOOTHING * float(variances[deviance.argmin()])


def _given_variances(information: Floats, overlaps: Floats, strengths: Floats) -> tuple[Floats, Floats, Floats]:
    """The variances to try, from 0; and for each, the axes' posterior variances and the exposures' information."""
    variances = np.r_[0.0, VARIANCES / max(strengths.max(), 1e-12)]
    shrunk = variances[:, None] / (1 + variances[:, None] * strengths)
    # An exposure of few values can be a combination of its own bands.
    ridge = 1e-8 * np.trace(information) * np.eye(len(information))
    return variances, shrunk, information + ridge - (overlaps.T * shrunk[:, None, :]) @ overlaps


def _evened(columns: Floats) -> Floats:
    """Halfway between the values and their normal scores: a skewed variable keeps both its bulk and its tail."""
    scores = np.empty(columns.shape)
    for index, column in enumerate(columns.T):
        _, which, ties = np.unique(column, return_inverse=True, return_counts=True)
        scores[:, index] = ndtri((np.cumsum(ties) - ties / 2) / len(column))[which]
    return standardised(scores + standardised(columns))


def _matern(variables: Floats, random: np.random.Generator) -> Floats:
    """Nyström features of a Matérn 3/2 kernel."""
    centres = random.choice(variables, min(FEATURES, len(variables)), replace=False)

    def kernel(rows: Floats) -> Floats:
        distances = cdist(rows, centres) / (RANGE * np.sqrt(variables.shape[1]))
        return (1 + distances) * np.exp(-distances)

    strengths, axes = np.linalg.eigh(kernel(centres))
    return kernel(variables) @ (axes / np.sqrt(np.maximum(strengths, 1e-8)))


def _bumps(variables: Floats, chances: Floats, random: np.random.Generator) -> Floats:
    """Gaussian bumps, each round one area's values of a few variables."""
    bumps = np.empty((FEATURES, len(variables)))
    for bump in bumps:
        size = random.integers(len(BUMP_WIDTHS)) + 1
        own = variables[:, random.choice(len(chances), size, replace=False, p=chances)]
        width = BUMP_WIDTHS[size - 1] * random.lognormal(0, WIDTH_SPREAD)
        bump[:] = np.exp(-cdist(own, random.choice(own, 1), "sqeuclidean")[:, 0] / (2 * width**2))
    # Halfway to equal variances, so that a bump on a few outlying areas counts, but not as much as a broad one.
    return bumps.T / np.sqrt(np.maximum(bumps.std(axis=1), 1e-6))
