import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from distcar.posterior.cholesky import Pattern
from tests.posterior.graphs import connected


@given(size=st.integers(1, 40), density=st.floats(0, 0.5), seed=st.integers(0, 1000))
def test_a_factor_agrees_with_dense_algebra(size, density, seed):
    random = np.random.default_rng(seed)
    half = np.triu(random.normal(size=(size, size)) * (random.random((size, size)) < density), 1)
    dense = half + half.T
    dense += np.diag(np.abs(dense).sum(axis=1) + 0.1)
    pattern = Pattern(sparse.csr_array(dense))
    factor = pattern.factor(pattern.values_of(sparse.csr_array(dense)))
    inverse, right = np.linalg.inv(dense), random.normal(size=(size, 3))

    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-9)
    np.testing.assert_allclose(factor.inverse_diagonal(), np.diag(inverse), atol=1e-9)
    root = factor.colour(np.eye(size))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-9)


def test_a_factor_outlives_the_next_factorisation():
    pattern = Pattern(connected())
    first = pattern.factor(pattern.identity)
    pattern.factor(pattern.values_of(connected()), 9.0)
    np.testing.assert_array_equal(first.solve(np.arange(30.0)), np.arange(30.0))


def test_an_indefinite_matrix_is_refused():
    pattern = Pattern(connected())
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factor(pattern.values_of(connected()), 0.3)
