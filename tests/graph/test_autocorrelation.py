from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest

from distcar.data.assembly.study import load_study
from distcar.graph import Points, morans_i, nearest_graph
from distcar.graph.lisa import CLUSTERS, NOT_TESTED, lisa
from distcar.spec import StudySpec


def surface(n, d, slope=2.0):
    random = np.random.default_rng(n)
    xy = random.random((n, 2))
    return slope * xy[:, 0] + random.normal(size=n), nearest_graph(Points(xy), d).adjacency


def dense_moran(values, weights):
    centred = values - values.mean()
    return len(values) / weights.sum() * (centred @ weights @ centred) / (centred @ centred)


def test_morans_i_leaves_out_missing_values():
    values, adjacency = surface(60, 4)
    values[:7] = np.nan
    assert morans_i(values, adjacency).statistic == pytest.approx(dense_moran(values[7:], adjacency.toarray()[7:, 7:]))


def test_the_p_value_approaches_that_of_all_permutations():
    values, adjacency = surface(7, 2)
    weights = adjacency.toarray()
    every = np.array([dense_moran(np.array(order), weights) for order in permutations(values)])
    exact = np.mean(every >= dense_moran(values, weights) - 1e-12)
    assert morans_i(values, adjacency, permutations=19_999).p_value == pytest.approx(exact, abs=0.012)


def test_the_test_holds_its_size():
    _, adjacency = surface(80, 4)
    noise = np.random.default_rng(1).normal(size=(400, 80))
    p_values = np.array(
        [morans_i(row, adjacency, permutations=99, seed=seed).p_value for seed, row in enumerate(noise)]
    )
    assert np.mean(p_values <= 0.1) == pytest.approx(0.1, abs=0.045)


def test_constant_values_have_no_statistic():
    assert np.isnan(morans_i(np.ones(20), surface(20, 3)[1])).all()


def test_the_published_morans_i_of_glasgow_prices(reference_data):
    folder = reference_data / "glasgow"
    study = load_study(StudySpec(table=str(folder / "price.csv"), id="IZ", graph=str(folder / "price.gal")))
    design = pd.get_dummies(study.table[["crime", "rooms", "sales", "driveshop", "type"]]).to_numpy(dtype=float)
    response = np.log(study.numbers("price", "target"))
    residuals = response - design @ np.linalg.lstsq(design, response)[0]
    assert morans_i(residuals, study.geography.graph.adjacency) == pytest.approx((0.30141, 0.001), abs=1e-5)


def test_local_p_values_approach_those_of_every_possible_neighbourhood():
    values, adjacency = surface(9, 2)
    found = lisa(values, adjacency, permutations=9_999).p_value
    for area, row in enumerate(adjacency.toarray()):
        sums = np.array([sum(chosen) for chosen in combinations(np.delete(values, area), int(row.sum()))])
        exact = 2 * min(np.mean(sums >= row @ values - 1e-9), np.mean(sums <= row @ values + 1e-9))
        assert found[area] == pytest.approx(min(exact, 1), abs=0.03)


def test_clusters_are_esdas_quadrants():
    from esda import Moran_Local
    from libpysal.graph import Graph

    values, adjacency = surface(150, 5, slope=4)
    quadrants = Moran_Local(values, Graph.from_sparse(adjacency), permutations=0).q
    assert lisa(values, adjacency, alpha=1).cluster.tolist() == [CLUSTERS[quadrant] for quadrant in quadrants]


def test_clusters_are_seeded_and_skip_areas_without_a_value():
    values, adjacency = surface(150, 5, slope=4)
    values[3] = np.nan
    first, again, other = (lisa(values, adjacency, seed=seed) for seed in (1, 1, 2))
    assert first.cluster[3] == NOT_TESTED
    assert {"high-high", "low-low", "not significant"} <= set(first.cluster)
    assert np.array_equal(first.p_value, again.p_value, equal_nan=True)
    assert not np.array_equal(first.p_value, other.p_value, equal_nan=True)
