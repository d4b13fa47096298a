"""Forests of a study's covariates, tuned by out-of-bag error."""

from collections.abc import Sequence

import numpy as np

from distcar.arrays import Floats, Ints
from distcar.compute import Compute
from distcar.forest.grow import Ensemble, TreeSettings
from distcar.models.parts.covariates import Encoded
from distcar.models.parts.ensembles import grow_grid

# Tuning only ranks settings, which takes a tenth of the trees.
TUNING_SHARE = 10
FEWEST_TUNING_TREES = 25
# A new setting must beat the last round's by this share of the error, or near-ties would make the rounds cycle.
WORTH_A_CHANGE = 0.01


def shares_of(width: int) -> list[int]:
    """The default choices of `mtry`."""
    return sorted({max(1, round(width * share)) for share in (1 / 3, 2 / 3, 1)})


def tune_forest(
    compute: Compute,
    columns: Encoded,
    response: Floats,
    weights: Floats,
    grid: tuple[Sequence[int], Sequence[int]],
    *,
    trees: int,
    seed: tuple[int, ...],
    last: TreeSettings | None = None,
    groups: Ints | None = None,
) -> TreeSettings:
    """The best of a `grid` of `mtry` by `min_node`, for a forest that will have `trees` and draw these `groups`."""
    mtrys, sizes = grid
    if len(mtrys) == len(sizes) == 1:
        return TreeSettings(mtrys[0], sizes[0])
    trees = max(trees // TUNING_SHARE, FEWEST_TUNING_TREES)
    grown = grow_grid(
        compute, columns.binned, response, mtrys, sizes, trees=trees, seed=seed, weights=weights, groups=groups
    )
    errors = {
        settings: float(weights @ (response - out_of_bag(forest, response, weights)) ** 2)
        for settings, forest in grown.items()
    }
    if last is not None:
        errors[last] *= 1 - WORTH_A_CHANGE
    return min(errors, key=errors.__getitem__)


def out_of_bag(forest: Ensemble, response: Floats, weights: Floats) -> Floats:
    """With few trees an area may be in every bag; it then gets the overall mean."""
    return np.where(forest.oob_count > 0, forest.oob, np.average(response, weights=weights))


def importance_by_column(forest: Ensemble, columns: Encoded) -> dict[str, float]:
    """Each covariate's share of the fall in squared error; a category's levels count together."""
    shares = dict.fromkeys(columns.sources, 0.0)
    for source, gain in zip(columns.sources, forest.gain, strict=True):
        shares[source] += float(gain / max(forest.gain.sum(), 1e-300))
    return shares
