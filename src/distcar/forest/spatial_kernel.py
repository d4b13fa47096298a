"""The splits of a spatially adjusted tree (Hee Wai, Young and Szpiro 2021, Algorithm 1).

The covariance is proportional to I + S S' / penalty, for a basis S of few columns. With P the centring within leaves,
the paper's characteristic matrix is then Omega = P - Q Q', where Q = P S B and B B' = (S' P S + penalty I)^-1.
So equation 9 for the left side c of a split is (c' e)^2 / (c' P c - |Q' c|^2), with e = Omega y, and the update of
equation 8 changes Q by rank one. Bootstrap repeats weigh every sum.
"""

from typing import NamedTuple

import numpy as np

from distcar.arrays import Floats, Ints
from distcar.forest.chance import derive, draw_distinct
from distcar.forest.compiled import entry, signed, step
from distcar.forest.lanes import load, spread, store, total
from distcar.forest.trees import link, make_leaf

LANES = 8
# A split that the basis can imitate to within this share is lost in rounding.
LEAST_NOVELTY = 1e-9
# A leaf is left alone when this share of the root's loss is all that remains in it.
LEAST_LOSS = 1e-20
NODE, START, END = range(3)


class GrowingTree(NamedTuple):
    """A tree on the m distinct rows of a bootstrap sample.

    `factor` is Q above B, with zero columns to fill the last vector. `residual` is e above minus the spatial effects:
    laid out so, one update serves both.
    """

    codes: Ints  # features by rows
    order: Ints  # for each feature, the rows leaf by leaf, and by code within a leaf
    repeats: Floats
    factor: Floats
    residual: Floats
    leverage: Floats  # each row's |Q_i|^2
    leaves: Ints  # node, and start and end in `order`
    links: Ints
    gain: Floats
    drawn: Ints
    left_sum: Floats  # Q' c
    contrast: Floats  # P c; all zero between uses
    spare: Ints


class Split(NamedTuple):
    gain: float
    leaf: int
    feature: int
    middle: int


@entry
def grow_spatial_tree(growth: GrowingTree, mtry: int, min_node: int, min_leaf: int, key: np.uint64) -> int:
    """Make the best split of any leaf, again and again. Returns the number of leaves."""
    rows, features = len(growth.repeats), len(growth.codes)
    _make_leaf(growth, 0, 0, 0, rows)
    negligible = LEAST_LOSS * _leaf_sums(growth, 0)[1]
    for leaves in range(1, rows):
        draw_distinct(derive(key, leaves), features, growth.drawn)
        best, tried = Split(0.0, -1, 0, 0), 0
        # Growth ends only when no feature at all can split any leaf.
        while best.leaf < 0 and tried < features:
            best = _best_split(growth, leaves, growth.drawn[tried : tried + mtry], min_node, min_leaf, negligible)
            tried += mtry
        if best.leaf < 0:
            return leaves
        _update(growth, best)
        _divide(growth, best, leaves)
    return rows


@step
def _best_split(
    growth: GrowingTree, leaves: int, features: Ints, min_node: int, min_leaf: int, negligible: float
) -> Split:
    """By Cauchy-Schwarz |Q' c|^2 <= c' P c times the leaf's leverage, which rules most splits out unseen."""
    best = Split(0.0, -1, 0, 0)
    for leaf in range(leaves):
        size, loss, leverage = _leaf_sums(growth, leaf)
        if size <= min_node or size < 2 * min_leaf or loss <= negligible or loss < best.gain * (1 - leverage):
            continue
        for feature in features:
            if _most_plain_gain(growth, leaf, feature, size) >= best.gain * (1 - leverage):
                best = _scan(growth, leaf, feature, size, min_leaf, best)
    return best


@step
def _leaf_sums(growth: GrowingTree, leaf: int) -> tuple[float, float, float]:
    size = loss = leverage = 0.0
    for row in growth.order[0, growth.leaves[leaf, START] : growth.leaves[leaf, END]]:
        repeats = growth.repeats[row]
        size, loss = size + repeats, loss + repeats * growth.residual[row] ** 2
        leverage += repeats * growth.leverage[row]
    return size, loss, leverage


@step
def _most_plain_gain(growth: GrowingTree, leaf: int, feature: int, size: float) -> float:
    """The largest (c' e)^2 / c' P c along a feature."""
    left = summed = most = 0.0
    for row in growth.order[feature, growth.leaves[leaf, START] : growth.leaves[leaf, END] - 1]:
        left, summed = left + growth.repeats[row], summed + growth.repeats[row] * growth.residual[row]
        most = max(most, summed * summed / (left * (size - left)))
    return most * size


@step
def _scan(growth: GrowingTree, leaf: int, feature: int, size: float, min_leaf: int, best: Split) -> Split:
    """Equation 9 for every threshold. Its numerator is the square of a running sum."""
    order, codes = growth.order[feature], growth.codes[feature]
    left = summed = 0.0
    growth.left_sum[:] = 0
    for at in range(growth.leaves[leaf, START], growth.leaves[leaf, END] - 1):
        row = order[at]
        left, summed = left + growth.repeats[row], summed + growth.repeats[row] * growth.residual[row]
        imitated = _add_scaled(growth.left_sum, growth.repeats[row], growth.factor[row])
        plain = left * (size - left) / size
        allowed = codes[row] != codes[order[at + 1]] and min(left, size - left) >= min_leaf
        if allowed and plain - imitated > LEAST_NOVELTY * plain and summed * summed > best.gain * (plain - imitated):
            best = Split(summed * summed / (plain - imitated), leaf, signed(feature), at + 1)
    return best


@step
def _update(growth: GrowingTree, split: Split) -> None:
    """Equation 8, on the factor and the residuals."""
    order, left_sum, contrast = growth.order[split.feature], growth.left_sum, growth.contrast
    start, end = growth.leaves[split.leaf, START], growth.leaves[split.leaf, END]
    size, left, summed, imitated = _leaf_sums(growth, split.leaf)[0], 0.0, 0.0, 0.0
    left_sum[:] = 0
    for row in order[start : split.middle]:
        left, summed = left + growth.repeats[row], summed + growth.repeats[row] * growth.residual[row]
        imitated = _add_scaled(left_sum, growth.repeats[row], growth.factor[row])
    for at in range(start, end):
        contrast[order[at]] = (at < split.middle) - left / size
    plain = left * (size - left) / size
    novel = plain - imitated
    stretch = 1 / (novel + np.sqrt(plain * novel))
    for row in range(len(growth.factor)):
        overlap = _dot(growth.factor[row], left_sum)
        growth.residual[row] -= summed / novel * (contrast[row] - overlap)
        change = stretch * (overlap - contrast[row] * imitated / plain) - contrast[row] / plain
        growth.leverage[row] = _add_scaled(growth.factor[row], change, left_sum)
        contrast[row] = 0
    growth.gain[split.feature] += split.gain


@step
def _divide(growth: GrowingTree, split: Split, leaves: int) -> None:
    """Replace the leaf by two, keeping every feature's rows in order."""
    node, start, end = growth.leaves[split.leaf]
    codes, along = growth.codes[split.feature], growth.order[split.feature]
    cut = (signed(codes[along[split.middle - 1]]) + codes[along[split.middle]]) >> 1
    for feature in range(len(growth.order)):
        order, left, right = growth.order[feature], start, 0
        for row in order[start:end]:
            order[left] = growth.spare[right] = row
            left, right = left + (codes[row] <= cut), right + (codes[row] > cut)
        for i in range(right):
            order[left + i] = growth.spare[i]
    link(growth.links, node, split.feature, cut, 2 * leaves - 1)
    _make_leaf(growth, split.leaf, 2 * leaves - 1, start, split.middle)
    _make_leaf(growth, leaves, 2 * leaves, split.middle, end)


@step
def _make_leaf(growth: GrowingTree, leaf: int, node: int, start: int, end: int) -> None:
    growth.leaves[leaf, NODE], growth.leaves[leaf, START], growth.leaves[leaf, END] = node, start, end
    make_leaf(growth.links, node)


@step
def _dot(first: Floats, second: Floats) -> float:
    sums = spread(0.0, LANES)
    for at in range(0, len(first), LANES):
        sums = sums + load(first, at, LANES) * load(second, at, LANES)
    return total(sums)


@step
def _add_scaled(target: Floats, scale: float, source: Floats) -> float:
    """`target += scale * source`. Returns the target's squared length."""
    squares = spread(0.0, LANES)
    for at in range(0, len(target), LANES):
        moved = load(target, at, LANES) + spread(scale, LANES) * load(source, at, LANES)
        store(target, at, moved)
        squares = squares + moved * moved
    return total(squares)
