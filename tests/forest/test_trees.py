import contextlib
import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distcar.archive import read_archive, write_archive
from distcar.errors import InputError
from distcar.forest.bins import Binned
from distcar.forest.grow import TreeSettings, grow
from distcar.forest.trees import Trees

ROWS = Binned.from_codes(np.random.default_rng(0).integers(0, 2**16, (70, 3)))


def forest():
    return grow(ROWS, np.arange(70.0), TreeSettings(2, 3), (0,), range(5), test=ROWS, keep_trees=True)


def walk(trees, codes):
    """The NumPy twin of prediction. In level order, the children of a tree's k-th split are nodes 2k - 1 and 2k."""
    total, feature, cut, leaves = np.zeros(len(codes)), trees.feature, trees.cut, trees.leaves
    while len(feature):
        splits = np.cumsum(feature >= 0)
        size = np.flatnonzero(2 * splits == np.arange(len(feature)))[0] + 1
        for i, row in enumerate(codes):
            node = 0
            while feature[node] >= 0:
                node = 2 * splits[node] - int(row[feature[node]] <= cut[node])
            total[i] += leaves[node - splits[node]]
        feature, cut, leaves = feature[size:], cut[size:], leaves[(size + 1) // 2 :]
    return total


def test_a_stored_forest_predicts_as_it_did_when_grown(tmp_path):
    grown = forest()
    write_archive(tmp_path / "forest", grown)
    np.testing.assert_allclose(read_archive(tmp_path / "forest").predict(ROWS), grown.test, atol=1e-12)
    np.testing.assert_allclose(walk(grown.trees, ROWS.codes), grown.test_sum, atol=1e-12)


@given(st.lists(st.sampled_from([-2, -1, -1, -1, -1, 0, 1, 2, 3]), max_size=9))
def test_any_arrays_are_refused_or_are_a_sound_forest(nodes):
    feature = np.array(nodes, np.int16)
    trees = None
    with contextlib.suppress(ValueError):
        trees = Trees(3, feature, np.full(len(nodes), 30_000, np.uint16), np.arange(float((feature == -1).sum())))
    if trees is not None:
        np.testing.assert_array_equal(trees.total(ROWS), walk(trees, ROWS.codes))


@pytest.mark.parametrize(
    "damage",
    [
        lambda trees: {"n_features": 1},
        lambda trees: {"feature": trees.feature.astype(np.int64)},
        lambda trees: {"cut": trees.cut[:-1]},
        lambda trees: {"leaves": trees.leaves[:-1]},
        lambda trees: {"leaves": trees.leaves * np.nan},
        lambda trees: {"feature": trees.feature[:-1], "cut": trees.cut[:-1], "leaves": trees.leaves[:-1]},
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    trees = dataclasses.replace(forest().trees)
    vars(trees).update(damage(trees))
    write_archive(tmp_path / "trees", trees)
    with pytest.raises(InputError, match="damaged"):
        read_archive(tmp_path / "trees")


def test_rows_with_other_features_are_refused():
    with pytest.raises(ValueError, match="grown on 3 features"):
        forest().predict(Binned.from_codes(np.zeros((4, 2), int)))
