import numpy as np
import pytest

from distcar.posterior.random_walk import RandomWalk


def test_on_even_knots_it_is_the_scaled_second_difference_prior():
    walk = RandomWalk.over(np.repeat(np.arange(12.0), 3))
    differences = np.diff(np.eye(12), 2, axis=0)
    covariance = np.linalg.pinv(differences.T @ differences, hermitian=True)
    covariance /= np.exp(np.log(np.diag(covariance)).mean())
    np.testing.assert_allclose(walk.modes @ walk.modes.T, covariance, atol=1e-8)


def test_on_uneven_knots_the_penalty_is_the_integrated_squared_curvature():
    walk = RandomWalk.over(np.random.default_rng(0).lognormal(0, 0.5, 3000))
    assert np.diff(walk.knots).max() > 3 * np.diff(walk.knots).min()
    unit = (walk.knots - walk.knots[0]) / np.ptp(walk.knots)

    def penalty(values):
        return np.sum((np.linalg.pinv(walk.modes) @ values) ** 2)

    assert penalty(3 + 2 * unit) == pytest.approx(0, abs=1e-15)
    assert penalty(np.sin(np.pi * unit)) / penalty(unit**2) == pytest.approx(np.pi**4 / 2 / 4, rel=0.08)
