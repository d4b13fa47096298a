import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distcar import Linear
from distcar.models.predict.folds import make_folds, matched_folds
from tests.made_up_prices import PLACE, hide, lattice, prices


def sample_of(table, graph_only):
    if graph_only:
        return Linear(id="area", graph=lattice(24)).read(table.drop(columns=["east", "north"]), "price")
    return Linear(**PLACE).read(table, "price")


SAMPLES = [sample_of(hide(prices(24)), graph_only) for graph_only in (False, True)]


@given(st.sampled_from([0, 1]), st.integers(2, 10), st.sampled_from(["random", "spatial"]), st.integers(0, 2**40))
def test_folds_hold_each_observed_area_once(which, count, scheme, seed):
    folds = make_folds(SAMPLES[which], count, scheme, seed)
    assert len(folds) == count
    assert sorted(np.concatenate(folds)) == list(np.flatnonzero(SAMPLES[which].known))


@pytest.mark.parametrize("sample", SAMPLES)
def test_spatial_folds_keep_neighbours_together(sample):
    fold_of = np.full(len(sample), -1)
    for number, rows in enumerate(make_folds(sample, 5, "spatial", 0)):
        fold_of[rows] = number
    first, second = (fold_of[ends] for ends in lattice(24).nonzero())
    assert np.mean((first == second)[(first >= 0) & (second >= 0)]) > 0.85


@pytest.mark.parametrize("graph_only", [False, True])
def test_validation_mimics_where_the_gaps_are(graph_only):
    table = prices(24)
    scattered = table.assign(price=table["price"].mask(np.random.default_rng(0).random(len(table)) < 0.15))
    corner = table.assign(price=table["price"].mask((table["east"] < 8500) & (table["north"] < 8500)))
    assert matched_folds(sample_of(scattered, graph_only), 5, 0).description == "5 random folds"
    assert "blocks" in matched_folds(sample_of(corner, graph_only), 5, 0).description


def test_areas_beyond_any_fold_are_known_to_be():
    table = hide(prices(24))
    table.loc[table["price"].isna(), "east"] += 200_000
    assert matched_folds(sample_of(table, False), 5, 0).shortfall > 10
