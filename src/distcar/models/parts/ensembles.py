"""Whole forests, spread over the forest pool in chunks that do not depend on the workers."""

from collections.abc import Sequence
from itertools import islice

from distcar.arrays import Floats, Ints
from distcar.compute import Compute, Shared
from distcar.forest.bins import Binned
from distcar.forest.grow import Ensemble, TreeSettings, grow, grow_nested, merge

# A chunk is long beside the cost of a call, and short enough to share out evenly and to cancel promptly.
MOST_TREES_IN_CHUNK = 50
ROWS_TIMES_TREES_IN_CHUNK = 1_000_000


def tree_chunks(trees: int, rows: int) -> list[range]:
    size = max(1, min(MOST_TREES_IN_CHUNK, ROWS_TIMES_TREES_IN_CHUNK // rows))
    return [range(first, min(first + size, trees)) for first in range(0, trees, size)]


def grow_forest(
    compute: Compute,
    train: Shared[Binned],
    response: Floats,
    settings: TreeSettings,
    *,
    trees: int,
    seed: tuple[int, ...],
    weights: Floats | None = None,
    test: Shared[Binned] | Binned | None = None,
    keep_trees: bool = False,
    groups: Ints | None = None,
) -> Ensemble:
    """One forest. See `distcar.forest.grow.grow` for the arguments."""
    chunks = tree_chunks(trees, train.value.n_rows)
    tasks = ((train, response, settings, seed, chunk, weights, test, keep_trees, groups) for chunk in chunks)
    return merge(compute.map("forest", grow, tasks))


def grow_grid(
    compute: Compute,
    train: Shared[Binned],
    response: Floats,
    mtrys: Sequence[int],
    min_nodes: Sequence[int],
    *,
    trees: int,
    seed: tuple[int, ...],
    weights: Floats | None = None,
    test: Shared[Binned] | Binned | None = None,
    groups: Ints | None = None,
) -> dict[TreeSettings, Ensemble]:
    """What `grow_forest` gives for each pair of settings. All of `min_nodes` cost about as much as the smallest."""
    chunks = tree_chunks(trees, train.value.n_rows)
    tasks = (
        (train, response, mtry, min_nodes, seed, chunk, weights, test, groups) for mtry in mtrys for chunk in chunks
    )
    grown = compute.map("forest", grow_nested, tasks)
    return {
        TreeSettings(mtry, min_node): merge(parts)
        for mtry in mtrys
        for min_node, parts in zip(min_nodes, zip(*islice(grown, len(chunks)), strict=True), strict=True)
    }
