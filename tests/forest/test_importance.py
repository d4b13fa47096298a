import numpy as np

from distcar.forest.bins import Bins
from distcar.forest.grow import TreeSettings
from distcar.forest.importance import permutation_losses


def test_shuffling_an_additive_term_costs_twice_its_variance():
    X = np.random.default_rng(0).integers(0, 2, (2000, 4)) * 1.0
    y = X @ [2, 1, 1, 0]
    losses = permutation_losses(Bins.fit(X).apply(X), y, TreeSettings(4, 1), (0,), range(30), [[0], [1, 2], [3]])
    assert losses.shape == (30, 3)
    np.testing.assert_allclose(losses.mean(axis=0), [2 * 1, 2 * 0.5, 0], atol=0.06)
