"""Whole forests, spread over the forest pool in chunks that do not depend on the workers."""

from collections.abc import Sequence

from distcar.arrays import Floats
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
) -> Ensemble:
    """One forest. See `distcar.forest.grow.grow` for the arguments."""
    chunks = tree_chunks(trees, train.value.n_rows)
    tasks = ((train, response, settings, seed, chunk, weights, test, keep_trees) for chunk in chunks)
    return merge(compute.map("forest", grow, tasks))


def grow_nested_forests(
    compute: Compute,
    train: Shared[Binned],
    response: Floats,
    mtry: int,
    min_nodes: Sequence[int],
    *,
    trees: int,
    seed: tuple[int, ...],
    weights: Floats | None = None,
    test: Shared[Binned] | Binned | None = None,
) -> list[Ensemble]:
    """What `grow_forest` gives for each of `min_nodes`, for about the cost of the smallest."""
    chunks = tree_chunks(trees, train.value.n_rows)
    tasks = ((train, response, mtry, min_nodes, seed, chunk, weights, test) for chunk in chunks)
    return [merge(parts) for parts in zip(*compute.map("forest", grow_nested, tasks), strict=True)]
