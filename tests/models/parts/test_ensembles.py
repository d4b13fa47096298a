import numpy as np

from distcar.compute import Compute, Inline, Shared, Threads
from distcar.forest.bins import Bins
from distcar.forest.grow import TreeSettings
from distcar.models.parts.ensembles import grow_forest, grow_grid, tree_chunks


def test_chunks_hold_every_tree_once():
    for trees, rows in [(1, 10), (101, 10), (7, 5_000_000)]:
        assert [tree for chunk in tree_chunks(trees, rows) for tree in chunk] == list(range(trees))


def test_a_forest_has_the_same_bits_on_any_workers_and_when_nested():
    X = np.random.default_rng(0).normal(size=(200, 4))
    train, y = Shared(Bins.fit(X).apply(X)), X[:, 0] * X[:, 1]
    options = {"trees": 130, "seed": (4,), "test": train}
    alone = grow_forest(Compute(Inline()), train, y, TreeSettings(2, 8), **options)
    threaded = grow_forest(Compute(Threads(3)), train, y, TreeSettings(2, 8), **options)
    nested = grow_grid(Compute(Threads(2)), train, y, [1, 2], [8, 3], **options)[TreeSettings(2, 8)]
    for other in (threaded, nested):
        np.testing.assert_array_equal([other.oob, other.test], [alone.oob, alone.test])
