"""Bagged spatially adjusted trees: each is fitted together with a penalised spatial surface."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from distcar import tally
from distcar.arrays import Floats, Ints
from distcar.forest.bins import Binned
from distcar.forest.grow import Ensemble, TreeSettings, merge
from distcar.forest.spatial_kernel import LANES, GrowingTree, grow_spatial_tree
from distcar.forest.trees import Trees, leaves_reached


@dataclass(frozen=True)
class SpatialSettings(TreeSettings):
    """`penalty` is (1 - delta) / delta; infinity gives plain trees. No leaf has fewer rows than `min_leaf`."""

    min_leaf: int
    penalty: float


@dataclass(frozen=True, eq=False)
class SpatialEnsemble:
    """The trees, and beside them the sums of their surfaces: as coefficients, and at the rows that each left out."""

    forest: Ensemble
    effects_sum: Floats
    oob_surface_sum: Floats


def merge_spatial(ensembles: Iterable[SpatialEnsemble]) -> SpatialEnsemble:
    parts = list(ensembles)
    return SpatialEnsemble(
        merge(part.forest for part in parts),
        np.sum([part.effects_sum for part in parts], axis=0),
        np.sum([part.oob_surface_sum for part in parts], axis=0),
    )


def grow_spatial(
    train: Binned,
    basis: Floats,
    response: Floats,
    settings: SpatialSettings,
    seed: tuple[int, ...],
    trees: range,
    keep_trees: bool = False,
) -> SpatialEnsemble:
    """A unit of work. Tree t has the same sample and the same draws of features at every penalty."""
    order = np.argsort(train.codes.T, axis=1, kind="stable")
    parts = []
    for number in trees:
        random = np.random.default_rng([*seed, number])
        repeats = np.bincount(random.integers(train.n_rows, size=train.n_rows), minlength=train.n_rows)
        key = random.integers(2**64, dtype=np.uint64)
        parts.append(fit_spatial_tree(train, order, basis, response, repeats, settings, key, keep_trees))
    tally.add("trees", len(trees))
    return merge_spatial(parts)


def fit_spatial_tree(
    train: Binned,
    order: Ints,
    basis: Floats,
    response: Floats,
    repeats: Ints,
    settings: SpatialSettings,
    key: np.uint64,
    keep_tree: bool,
) -> SpatialEnsemble:
    """One tree on rows drawn `repeats` times. `order` sorts the rows by each feature."""
    growth = _root(train, order, basis, response, repeats, settings.penalty)
    leaves = grow_spatial_tree(growth, int(settings.mtry), int(settings.min_node), int(settings.min_leaf), key)
    links = growth.links[: 2 * leaves - 1]
    effects = -growth.residual[len(growth.repeats) :]
    surface = basis @ effects
    # Given the surface, generalised least squares gives each leaf the mean of what the surface leaves.
    reached = leaves_reached(links, train)
    sizes = np.bincount(reached, repeats, len(links))
    answers = np.bincount(reached, repeats * (response - surface), len(links)) / np.maximum(sizes, 1)
    kept = Trees.from_links(train.n_features, links, answers) if keep_tree else None
    out = (repeats == 0).astype(np.int32)
    return SpatialEnsemble(
        Ensemble(answers[reached] * out, out, np.zeros(0), 1, growth.gain, kept), effects, surface * out
    )


def _root(train: Binned, order: Ints, basis: Floats, response: Floats, repeats: Ints, penalty: float) -> GrowingTree:
    """Steps 1 and 2 of Algorithm 1: one leaf, which is an intercept."""
    drawn = repeats > 0
    weights = repeats[drawn].astype(float)
    rows, width, features = len(weights), basis.shape[1], train.n_features
    centred = basis[drawn] - repeats @ basis / weights.sum()
    deviations = response[drawn] - repeats @ response / weights.sum()
    factor = np.zeros((rows + width, -(-width // LANES) * LANES))
    if np.isfinite(penalty):
        lower = np.linalg.cholesky(centred.T * weights @ centred + penalty * np.eye(width))
        root = lapack.dtrtri(lower, lower=True)[0].T
        factor[:rows, :width], factor[rows:, :width] = centred @ root, root
    return GrowingTree(
        codes=np.ascontiguousarray(train.codes[drawn].T),
        order=(np.cumsum(drawn) - 1)[order[drawn[order]]].reshape(features, rows).astype(np.uint32),
        repeats=weights,
        factor=factor,
        residual=np.append(deviations, np.zeros(width)) - factor @ (weights * deviations @ factor[:rows]),
        leverage=np.einsum("ij,ij->i", factor, factor),
        leaves=np.empty((rows, 3), np.int64),
        links=np.empty(2 * rows, np.int64),
        gain=np.zeros(features),
        drawn=np.empty(features, np.uint32),
        left_sum=np.zeros(factor.shape[1]),
        contrast=np.zeros(rows + width),
        spare=np.empty(rows, np.uint32),
    )
