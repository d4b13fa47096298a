import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from distcar.graph.segmentation import segments
from tests.posterior.graphs import lattice

LINKS = sparse.triu(lattice(30, 30), 1).tocoo()


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_states_are_found_under_noise_in_any_units(noise):
    east, north = np.divmod(np.arange(900), 30)
    values = 2.0 * (east // 6 % 2) + 4.0 * (north // 6 % 2) + np.random.default_rng(0).normal(0, noise, 900)
    found = segments(1e6 + 1e3 * values, LINKS.row, LINKS.col)
    assert adjusted_rand_score(east // 6 * 5 + north // 6, found) > 0.97


def test_a_flat_map_is_still_cut_up_and_areas_with_no_links_stay_alone():
    sizes = np.bincount(segments(np.ones(902), LINKS.row, LINKS.col))
    assert sizes.max() < 120 and sizes[-2:].tolist() == [1, 1]
    assert segments(np.ones(3), LINKS.row[:0], LINKS.col[:0]).tolist() == [0, 1, 2]
