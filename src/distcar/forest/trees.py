"""Grown trees: how a row descends one, and a form that is small on disk and safe to read back.

In memory a tree is a list of 64-bit links, each packing a node's child, feature and cut. A row moves to the child if
its code for the feature is at most the cut, and otherwise to the node after the child. A leaf is its own child, with
a cut that no code exceeds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.forest.bins import Binned
from distcar.forest.compiled import entry, step
from distcar.forest.lanes import bits, convert, gather, load, positions, spread, store, take, where

LEAF = -1
# Rows that descend in step, so that the processor always has a move that is not waiting for memory.
ROWS_ABREAST = 32


@storable("forest.trees")
@dataclass(frozen=True, eq=False)
class Trees:
    """Trees end to end, each level by level, so that no link is stored and none can point astray.

    `feature` is -1 at a leaf, and `leaves` holds the leaves' values in order.
    """

    n_features: int
    feature: NDArray[np.int16]
    cut: NDArray[np.uint16]
    leaves: Floats

    def __post_init__(self) -> None:
        # The kernels do not check bounds, and these arrays may come from a file.
        forms = [(getattr(part, "dtype", None), np.ndim(part)) for part in (self.feature, self.cut, self.leaves)]
        if forms != [(np.int16, 1), (np.uint16, 1), (np.float64, 1)] or not 0 < len(self.feature) == len(self.cut):
            raise ValueError("the trees' arrays have the wrong type or shape")
        if self.feature.min() < LEAF or self.feature.max() >= self.n_features:
            raise ValueError("a tree splits on a feature that does not exist")
        if len(self.leaves) != np.count_nonzero(self.feature == LEAF) or not np.isfinite(self.leaves).all():
            raise ValueError("the trees' leaves do not match their nodes")
        if _count_trees(_read_only(self.feature)) == 0:
            raise ValueError("the last tree is cut short")

    def __len__(self) -> int:
        return _count_trees(_read_only(self.feature))

    @classmethod
    def join(cls, parts: Sequence["Trees"]) -> "Trees":
        return cls(
            parts[0].n_features,
            np.concatenate([part.feature for part in parts]),
            np.concatenate([part.cut for part in parts]),
            np.concatenate([part.leaves for part in parts]),
        )

    @classmethod
    def from_links(cls, n_features: int, links: Ints, answers: Floats) -> "Trees":
        """One tree, whose leaves give the `answers` at their own node numbers."""
        nodes = len(links)
        fields = np.empty(nodes, np.int16), np.empty(nodes, np.uint16), np.empty((nodes + 1) // 2)
        _write_tree(links, answers, np.empty(nodes, np.uint32), *fields)
        return cls(n_features, *fields)

    def each(self) -> Iterator["Trees"]:
        """The trees one by one. A tree ends where it first has more leaves than splits."""
        surplus = np.maximum.accumulate(np.cumsum(np.where(self.feature == LEAF, 1, -1)))
        start = leaf = 0
        for end in 1 + np.searchsorted(surplus, 1 + np.arange(surplus[-1])):
            leaves = self.leaves[leaf : leaf + (end - start + 1) // 2]
            yield Trees(self.n_features, self.feature[start:end], self.cut[start:end], leaves)
            start, leaf = end, leaf + len(leaves)

    def total(self, rows: Binned) -> Floats:
        """The sum of the trees' predictions."""
        if rows.n_features != self.n_features:
            raise ValueError(f"The trees were grown on {self.n_features} features, not {rows.n_features}.")
        total, numbers = np.zeros(rows.n_rows), np.arange(rows.n_rows + ROWS_ABREAST, dtype=np.int32)
        # No tree has more nodes than this, and memory that is never touched costs nothing.
        links, answers = np.empty(len(self.feature), np.int64), np.empty(len(self.feature))
        feature, cut, leaves = map(_read_only, (self.feature, self.cut, self.leaves))
        _add_predictions(feature, cut, leaves, rows.codes, numbers, links, answers, np.empty_like(numbers), total)
        return total


def leaves_reached(links: Ints, rows: Binned) -> Ints:
    """The node at which each row ends."""
    numbers = np.arange(rows.n_rows + ROWS_ABREAST, dtype=np.int32)
    reached = np.empty_like(numbers)
    _descend_tree(links, rows.codes, numbers, reached)
    return reached[:-ROWS_ABREAST]


def _read_only(array: np.ndarray) -> np.ndarray:
    """Numba would compile again for arrays from Ray, which are read-only; this makes all alike."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@step
def link(links: Ints, node: int, feature: int, cut: int, child: int) -> None:
    links[np.uint64(node)] = child << 32 | feature << 16 | cut


@step
def unlink(links: Ints, node: int) -> tuple[np.uint32, np.uint32, np.uint32]:
    """A node's feature, cut and child."""
    packed = links[np.uint64(node)]
    return np.uint32(packed >> 16 & 0xFFFF), np.uint32(packed & 0xFFFF), np.uint32(packed >> 32)


@step
def make_leaf(links: Ints, node: int) -> None:
    link(links, node, 0, 0xFFFF, node)


@step
def descend(links: Ints, codes: Ints, rows: Ints, count: int, reached: Ints) -> None:
    """Set `reached[i]` to the leaf of `rows[i]`, for i below `count`. Both need `ROWS_ABREAST` spare elements."""
    zero, one, low_half = _abreast(0), _abreast(1), _abreast(0xFFFF)
    for first in range(0, count, ROWS_ABREAST):
        real = positions(ROWS_ABREAST) < _abreast(count - first)
        places = where(real, load(rows, first, ROWS_ABREAST), zero) * _abreast(codes.shape[1])
        nodes, moving = zero, 1
        while moving:
            packed = take(links, nodes)
            child, rule = convert(packed >> spread(np.int64(32), ROWS_ABREAST), np.int32), convert(packed, np.int32)
            goes_right = gather(codes, places + (rule >> _abreast(16))) > (rule & low_half)
            nodes, moving = where(goes_right, child + one, child), bits(child > nodes)
        store(reached, first, nodes)


@step
def _abreast(value: int) -> Any:
    return spread(np.int32(value), ROWS_ABREAST)


@step
def write_in_level_order(links: Ints, answers: Floats, queue: Ints, feature: Ints, cut: Ints, leaves: Floats) -> None:
    """Write one tree at the front of the fields of `Trees`."""
    queue[0], at, queued, leaf = 0, 0, 1, 0
    while at < queued:
        node = queue[at]
        split, threshold, child = unlink(links, node)
        if child == node:
            feature[at], cut[at], leaves[leaf] = LEAF, 0, answers[node]
            leaf += 1
        else:
            feature[at], cut[at] = split, threshold
            queue[queued], queue[queued + 1] = child, child + 1
            queued += 2
        at += 1


@step
def _read_in_level_order(feature: Ints, cut: Ints, leaves: Floats, links: Ints, answers: Floats) -> int:
    """Link the tree at the front of the arrays, and return its number of nodes."""
    node, nodes, leaf = 0, 1, 0
    while node < nodes:
        if feature[node] == LEAF:
            make_leaf(links, node)
            answers[node] = leaves[leaf]
            leaf += 1
        else:
            link(links, node, feature[node], cut[node], nodes)
            nodes += 2
        node += 1
    return nodes


@entry
def _descend_tree(links: Ints, codes: Ints, rows: Ints, reached: Ints) -> None:
    descend(links, codes, rows, len(codes), reached)


@entry
def _write_tree(links: Ints, answers: Floats, queue: Ints, feature: Ints, cut: Ints, leaves: Floats) -> None:
    write_in_level_order(links, answers, queue, feature, cut, leaves)


@entry
def _count_trees(feature: Ints) -> int:
    """How many trees the nodes make, or 0 if the last is unfinished."""
    trees = owed = 0
    for split in feature:
        owed = max(owed, 1) + (-1 if split == LEAF else 1)
        trees += owed == 0
    return trees if owed == 0 else 0


@entry
def _add_predictions(
    feature: Ints,
    cut: Ints,
    leaves: Floats,
    codes: Ints,
    rows: Ints,
    links: Ints,
    answers: Floats,
    reached: Ints,
    total: Floats,
) -> None:
    node = leaf = 0
    while node < len(feature):
        nodes = _read_in_level_order(feature[node:], cut[node:], leaves[leaf:], links, answers)
        node, leaf = node + nodes, leaf + (nodes + 1) // 2
        descend(links, codes, rows, len(total), reached)
        for row in range(len(total)):
            total[row] += answers[np.uint32(reached[row])]
