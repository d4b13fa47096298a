import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distcar.forest.bins import Binned
from distcar.forest.grow import grow
from distcar.forest.spatial import SpatialSettings, fit_spatial_tree, grow_spatial, merge_spatial


def algorithm_1(codes, covariance, y, min_node, min_leaf):
    """The paper's algorithm with dense matrices, trying equation 9 on every split. Returns the design and gains."""
    design, leaves, gains = np.ones((len(y), 1)), [np.ones(len(y), bool)], []
    precision = np.linalg.inv(covariance)
    while True:
        weighted = precision @ design
        omega = precision - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
        candidates = [
            (place, left)
            for place, leaf in enumerate(leaves)
            for column in codes.T
            for left in (leaf & (column <= threshold) for threshold in np.unique(column[leaf]))
            if leaf.sum() > min_node and min(left.sum(), leaf.sum() - left.sum()) >= min_leaf
        ]
        if not candidates:
            return design, gains
        changes = [(y @ omega @ left) ** 2 / (left @ omega @ left) for _, left in candidates]
        place, left = candidates[np.argmax(changes)]
        leaves[place : place + 1] = left, leaves[place] & ~left
        design = np.column_stack([design, left])
        gains.append(max(changes))


@given(
    rows=st.integers(8, 45),
    width=st.integers(1, 12),
    penalty=st.sampled_from([0.01, 1.0, 30.0, np.inf]),
    min_node=st.integers(1, 9),
    min_leaf=st.integers(1, 4),
    seed=st.integers(0, 2**32),
)
def test_a_tree_is_what_equation_9_gives_by_brute_force(rows, width, penalty, min_node, min_leaf, seed):
    random = np.random.default_rng(seed)
    codes, basis = random.integers(0, [2, 6, 999], (rows, 3)), random.normal(size=(rows, width))
    y = basis[:, 0] + codes[:, 0] + random.normal(size=rows)
    repeats = random.multinomial(rows, np.full(rows, 1 / rows))
    train, order = Binned.from_codes(codes), np.argsort(codes.T, axis=1)
    settings = SpatialSettings(3, min_node, min_leaf, penalty)
    tree = fit_spatial_tree(train, order, basis, y, repeats, settings, np.uint64(seed), keep_tree=True)

    drawn = np.repeat(np.arange(rows), repeats)
    covariance = np.eye(rows) + basis[drawn] @ basis[drawn].T / penalty
    design, gains = algorithm_1(codes[drawn], covariance, y[drawn], min_node, min_leaf)
    weighted = np.linalg.solve(covariance, design)
    fitted = design @ np.linalg.solve(design.T @ weighted, weighted.T @ y[drawn])
    effects = basis[drawn].T @ np.linalg.solve(covariance, y[drawn] - fitted) / penalty

    predicted = tree.forest.predict(train)
    assert len(tree.forest.trees.leaves) == design.shape[1]
    assert tree.forest.gain.sum() == pytest.approx(sum(gains), rel=1e-7)
    np.testing.assert_allclose(predicted[drawn], fitted, atol=1e-7)
    np.testing.assert_allclose(tree.effects_sum, effects, atol=1e-7)
    np.testing.assert_allclose(tree.forest.oob_sum, predicted * (repeats == 0), atol=1e-12)
    np.testing.assert_allclose(tree.oob_surface_sum, basis @ effects * (repeats == 0), atol=1e-6)


def test_a_feature_that_only_mirrors_the_surface_is_passed_over():
    random = np.random.default_rng(0)
    east, cause = random.uniform(-1, 1, (2, 200))
    train = Binned.from_codes(np.column_stack([east, cause]).argsort(axis=0).argsort(axis=0))
    y = 3 * east + (cause > 0) + 0.1 * random.normal(size=200)
    settings = SpatialSettings(2, 9, 5, penalty=1e-3)
    plain, spatial = (
        grow(train, y, settings, (0,), range(10)),
        grow_spatial(train, east[:, None], y, settings, (0,), range(10)),
    )
    assert plain.gain[0] > 5 * plain.gain[1]
    assert spatial.forest.gain[1] > 20 * spatial.forest.gain[0]


def test_chunks_merge_into_the_whole_and_constant_features_do_not_end_growth():
    random = np.random.default_rng(0)
    codes = np.column_stack([np.zeros((60, 5), int), random.permutation(60)])
    arguments = (
        Binned.from_codes(codes),
        random.normal(size=(60, 4)),
        random.normal(size=60),
        SpatialSettings(1, 1, 1, 1.0),
    )
    whole = grow_spatial(*arguments, (5,), range(6), keep_trees=True)
    merged = merge_spatial(grow_spatial(*arguments, (5,), part, keep_trees=True) for part in (range(2), range(2, 6)))
    np.testing.assert_array_equal(merged.forest.trees.leaves, whole.forest.trees.leaves)
    np.testing.assert_allclose(merged.effects_sum, whole.effects_sum, atol=1e-12)
    assert len(whole.forest.trees.leaves) == 6 * 60 - whole.forest.oob_count.sum()
