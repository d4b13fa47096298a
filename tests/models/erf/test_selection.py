import numpy as np
import pytest
from scipy import sparse

from distcar.models.erf.dictionary import Variable
from distcar.models.erf.regression import Response, Stepwise
from distcar.models.erf.selection import select_terms
from tests.posterior.graphs import lattice

SIZE = 1600
GRAPH = sparse.csr_array(lattice(40, 40))


def select(z, exposure, outcome, graph=GRAPH):
    x = exposure[:, None]
    return select_terms(z, z, x, x, outcome, np.ones(SIZE), graph)


@pytest.mark.parametrize(
    "shape",
    [
        lambda z: np.sin(2 * z[0]),
        lambda z: 2.0 * (z[0] > 0.4) * (z[1] < 0.2),
        lambda z: z[0] * z[1] * z[2],
        lambda z: np.sin(2 * (z[0] - 0.7 * z[3])),
    ],
    ids=["wave", "corner", "pure triple", "ridge"],
)
def test_the_terms_span_a_shared_shape(shape):
    random = np.random.default_rng(0)
    z = random.normal(size=(SIZE, 5))
    truth = shape(z.T)
    found = select(z, truth + random.normal(0, 0.7, SIZE), truth + random.normal(0, 0.5, SIZE))
    design = np.column_stack([np.ones(SIZE), z, found.columns])
    assert np.var(truth - design @ np.linalg.lstsq(design, truth)[0]) < 0.025 * truth.var()


def test_smooth_noise_is_not_mistaken_for_confounding():
    random = np.random.default_rng(1)
    precision = sparse.csc_array(sparse.diags_array(GRAPH.sum(axis=1) + 0.02) - GRAPH).toarray()
    fields = np.linalg.solve(np.linalg.cholesky(precision).T, random.normal(size=(SIZE, 7)))
    z, x, y = fields[:, :5], fields[:, 5], fields[:, 6]
    explained = np.var(select(z, x, y).fitted[:, 1])
    assert explained < 0.05
    assert np.var(select(z, x, y, sparse.csr_array((SIZE, SIZE))).fitted[:, 1]) > 3 * explained


def test_sweeping_gives_the_t_statistics_of_least_squares():
    random = np.random.default_rng(2)
    columns, y = random.normal(size=(60, 4)), random.normal(size=60)
    response = Response(y, np.ones(60), np.ones((60, 1)), sparse.csr_array((60, 60)))
    table = Stepwise(response.gram(columns), response, 3)
    table.toggle(1)
    table.toggle(3)
    design = np.column_stack([np.ones(60), columns[:, [0, 2, 3]]])
    slopes, (squares,), *_ = np.linalg.lstsq(design, y)
    expected = slopes**2 / np.diag(np.linalg.inv(design.T @ design)) / (squares / 56)
    np.testing.assert_allclose(table.evidence()[[0, 2, 3]], expected[1:], rtol=1e-6)


@pytest.mark.parametrize("distinct", [1, 2, 40])
def test_binned_sums_are_sums_over_areas(distinct):
    random = np.random.default_rng(3)
    values, weights = random.normal(size=distinct)[np.arange(200) % distinct], random.random(200)
    variable = Variable.of(0, values)
    expected = [weights @ shape.of(values) ** 2 for shape in variable.shapes]
    np.testing.assert_allclose(variable.sums(variable.members @ weights, squared=True), expected, atol=1e-9)
