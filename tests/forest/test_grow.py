import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor

from distcar.forest.bins import Binned, Bins
from distcar.forest.grow import TreeSettings, grow, grow_nested, merge

SETTINGS = TreeSettings(mtry=2, min_node=5)


def problem(rows=400, seed=0):
    random = np.random.default_rng(seed)
    X = np.column_stack([random.normal(size=(rows, 4)), random.integers(0, 2, rows), random.integers(0, 9, rows)])
    y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 4] + 0.2 * X[:, 5] + 0.3 * random.normal(size=rows)
    return X, Bins.fit(X).apply(X), y


def bag(rows, seed, weights=None):
    """How often tree 0 draws each row, read from the means of stumps on indicator responses."""
    codes = Binned.from_codes(np.zeros((rows, 1), int))
    mask = np.ones(rows) if weights is None else (weights > 0) * 1.0
    shares = [grow(codes, one, SETTINGS, seed, range(1), mask, codes).test[0] for one in np.eye(rows)]
    return np.rint(np.array(shares) * mask.sum()).astype(int)


def best_gain(codes, y, w):
    """The NumPy twin of the split search: try every threshold of every feature."""
    gains = [-1.0]
    for column in codes.T:
        for threshold in np.unique(column)[:-1]:
            gains.append(gain_of(column <= threshold, y, w))
    return max(gains)


def gain_of(left, y, w):
    gap = np.average(y[left], weights=w[left]) - np.average(y[~left], weights=w[~left])
    return gap**2 * w[left].sum() * w[~left].sum() / w.sum()


@given(
    rows=st.integers(2, 150),
    features=st.integers(1, 19),
    min_node=st.integers(1, 12),
    weighted=st.booleans(),
    seed=st.integers(0, 2**40),
)
def test_every_node_is_what_exhaustive_search_makes(rows, features, min_node, weighted, seed):
    random = np.random.default_rng(seed)
    # Up to 64 levels, a histogram is exact too.
    codes = random.integers(0, random.choice([1, 2, 5, 64], features), (rows, features)) + 1000
    y = random.normal(size=rows).round(1)
    weights = random.lognormal(size=rows) if weighted else np.ones(rows)
    tree = grow(Binned.from_codes(codes), y, TreeSettings(features, min_node), (seed,), range(1), weights, None, True)
    counts = bag(rows, (seed,))
    w = counts * weights
    assert counts.sum() == rows
    np.testing.assert_array_equal(tree.oob_count, counts == 0)

    nodes, leaves, gains = [np.arange(rows)], iter(tree.trees.leaves), np.zeros(features)
    for number, (feature, cut) in enumerate(zip(tree.trees.feature, tree.trees.cut, strict=True)):
        everyone = nodes[number]
        drawn = everyone[counts[everyone] > 0]
        best = best_gain(codes[drawn], y[drawn], w[drawn])
        assert (feature >= 0) == (counts[drawn].sum() > min_node and np.ptp(y[drawn]) > 0 and best >= 0)
        if feature < 0:
            value = next(leaves)
            assert value == pytest.approx(np.average(y[drawn], weights=w[drawn]), abs=1e-5)
            np.testing.assert_allclose(tree.oob_sum[everyone], value * (counts[everyone] == 0), atol=1e-12)
            continue
        column = codes[drawn, feature]
        assert gain_of(column <= cut, y[drawn], w[drawn]) == pytest.approx(best, rel=1e-4, abs=1e-6)
        assert cut == (column[column <= cut].max() + column[column > cut].min()) // 2
        gains[feature] += best
        nodes += [everyone[codes[everyone, feature] <= cut], everyone[codes[everyone, feature] > cut]]
    np.testing.assert_allclose(tree.gain, gains, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("levels", [300, 4096, 65536])
def test_a_histogram_finds_a_step_to_within_one_bin(levels):
    codes = np.linspace(0, levels - 1, 3000).astype(int)[:, None]
    step = int(0.37 * levels)
    tree = grow(Binned.from_codes(codes), 1.0 * (codes[:, 0] > step), SETTINGS, (0,), range(1), keep_trees=True)
    assert abs(int(tree.trees.cut[0]) - step) <= levels / 128
    assert np.nansum(np.abs(tree.oob - (codes[:, 0] > step))) <= 3


@pytest.mark.parametrize("weighted", [False, True])
def test_it_predicts_as_well_as_scikit_learn(weighted):
    X, binned, y = problem(1500)
    new, _, truth = problem(3000, seed=1)
    weights = np.exp(0.5 * X[:, 2]) if weighted else None
    ours = grow(binned, y, TreeSettings(2, 1), (0,), range(150), weights, Bins.fit(X).apply(new))
    theirs = RandomForestRegressor(150, max_features=2, random_state=0).fit(X, y, weights).predict(new)
    assert np.std(ours.test - truth) == pytest.approx(np.std(theirs - truth), rel=0.025)
    assert np.std(ours.oob - y) == pytest.approx(np.std(ours.test - truth), rel=0.08)


def test_each_feature_is_drawn_equally_often_and_wins_ties_equally_often():
    codes = np.repeat(np.random.default_rng(0).permutation(300)[:, None], 5, axis=1)
    codes[:, 3] = 299 - codes[:, 3]
    y = np.random.default_rng(1).normal(size=300)
    for mtry in (1, 5):
        used = grow(Binned.from_codes(codes), y, TreeSettings(mtry, 1), (0,), range(60), keep_trees=True).trees.feature
        np.testing.assert_allclose(np.bincount(used[used >= 0]) / (used >= 0).sum(), 0.2, atol=0.02)


def test_sub_ensembles_merge_into_the_whole():
    _, binned, y = problem()
    whole = grow(binned, y, SETTINGS, (3, 1), range(30), test=binned, keep_trees=True)
    ends = itertools.pairwise([0, 1, 12, 30])
    merged = merge(grow(binned, y, SETTINGS, (3, 1), range(*end), test=binned, keep_trees=True) for end in ends)
    np.testing.assert_array_equal(merged.trees.leaves, whole.trees.leaves)
    np.testing.assert_array_equal(merged.oob_count, whole.oob_count)
    for name in ("oob", "test", "gain"):
        np.testing.assert_allclose(getattr(merged, name), getattr(whole, name), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(merged.predict(binned), whole.test, atol=1e-12)
    assert len(merged.trees) == merged.n_trees == 30


def test_seeds_that_differ_only_by_a_trailing_zero_give_other_trees():
    _, binned, y = problem()
    first, second = (grow(binned, y, SETTINGS, seed, range(1)).oob_count for seed in [(1,), (1, 0)])
    assert (first != second).any()


@given(min_nodes=st.lists(st.integers(1, 500), min_size=1, max_size=4), mtry=st.integers(1, 6))
def test_one_growth_gives_the_same_bits_as_one_for_each_min_node(min_nodes, mtry):
    X, binned, y = problem()
    arguments = (7,), range(2, 5), np.exp(X[:, 3]), binned.take(np.arange(37))
    for size, nested in zip(min_nodes, grow_nested(binned, y, mtry, min_nodes, *arguments), strict=True):
        alone = grow(binned, y, TreeSettings(mtry, size), *arguments)
        for name in ("oob_sum", "oob_count", "test_sum", "gain"):
            np.testing.assert_array_equal(getattr(nested, name), getattr(alone, name))


def test_rows_of_no_weight_are_predicted_by_every_tree_and_teach_nothing():
    _, binned, y = problem()
    seen = np.arange(len(y)) % 4 > 0
    masked = grow(binned, np.where(seen, y, np.nan), SETTINGS, (0,), range(10), seen * 1.0)
    apart = grow(binned.take(seen), y[seen], SETTINGS, (0,), range(10), test=binned.take(~seen))
    assert (masked.oob_count[~seen] == 10).all()
    np.testing.assert_array_equal(masked.oob[~seen], apart.test)


@pytest.mark.parametrize(("scale", "offset"), [(2.0**-400, 0), (2.0**400, 0), (1, 2.0**30), (1, -(2.0**30))])
def test_the_units_of_the_response_do_not_matter(scale, offset):
    _, binned, y = problem()
    y = np.round(y * 64) / 64
    plain = grow(binned, y, SETTINGS, (0,), range(40)).oob
    moved = grow(binned, y * scale + offset, SETTINGS, (0,), range(40), np.full(len(y), 2.0**-60)).oob
    assert np.median(np.abs((moved - offset) / scale - plain)) < 0.01


def test_an_outlier_and_wild_weights_do_not_blunt_the_rest():
    _, binned, y = problem()
    plain = np.median(np.abs(grow(binned, y, SETTINGS, (0,), range(60)).oob - y))
    spoiled, weights = y.copy(), np.ones(len(y))
    spoiled[0], weights[1], weights[2] = 1e12, 1e-200, 1e-9
    wild = grow(binned, spoiled, TreeSettings(2, 1), (0,), range(60), weights).oob
    assert np.isfinite(wild).all()
    assert np.median(np.abs(wild - y)) < 1.5 * plain


@pytest.mark.parametrize("rows", [1, 50])
def test_a_constant_response_is_returned_exactly(rows):
    _, binned, _ = problem(rows)
    forest = grow(binned, np.full(rows, 0.1), SETTINGS, (0,), range(4), test=binned, keep_trees=True)
    assert (forest.test == 0.1).all()
    assert len(forest.trees.feature) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"response": np.full(400, np.nan)}, "finite response"),
        ({"response": np.zeros(399)}, "one response"),
        ({"weights": np.zeros(400)}, "not all zero"),
        ({"weights": np.linspace(-1, 1, 400)}, "none negative"),
        ({"test": Binned.from_codes(np.zeros((3, 2), int))}, "test rows 2"),
        ({"settings": TreeSettings(0, 5)}, "at least 1"),
        ({"trees": range(0)}, "at least 1"),
    ],
)
def test_what_the_kernel_could_not_survive_is_refused(change, message):
    _, binned, y = problem()
    with pytest.raises(ValueError, match=message):
        grow(**{"train": binned, "response": y, "settings": SETTINGS, "seed": (0,), "trees": range(1), **change})


def test_a_group_is_wholly_in_a_tree_s_sample_or_wholly_out() -> None:
    random = np.random.default_rng(0)
    groups = random.permutation(np.repeat(np.arange(60), 5))
    X, y = random.normal(size=(60, 3))[groups], random.normal(size=60)[groups]
    binned, weights = Bins.fit(X).apply(X), 1.0 * ((random.random(300) < 0.8) & (groups != 7))
    arguments = binned, np.where(weights > 0, y, np.nan), TreeSettings(2, 1), (0,), range(200), weights
    by_rows, by_groups = grow(*arguments), grow(*arguments, groups=groups)
    assert all(np.ptp(by_groups.oob_count[groups == group]) == 0 for group in range(60))
    assert set(by_groups.oob_count[groups == 7]) == {200}
    assert by_groups.oob_count[groups != 7].mean() / 200 == pytest.approx((1 - 1 / 59) ** 59, abs=0.01)
    # The response is noise that a group shares, so only a leak could predict it.
    assert np.corrcoef(by_rows.oob, y)[0, 1] > 0.9 > 0.3 > np.corrcoef(by_groups.oob, y)[0, 1]
    np.testing.assert_array_equal(grow(*arguments, groups=-np.arange(300)).oob, by_rows.oob)
    (nested,) = grow_nested(*arguments[:2], 2, [1], *arguments[3:], groups=groups)
    np.testing.assert_array_equal(nested.oob, by_groups.oob)
