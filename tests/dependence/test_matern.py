import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy_reference as reference

from htsm import InputError, Matern
from htsm.data.positions import cartesian
from htsm.dependence.fields.sites import maximin_order

DISTANCES = np.concatenate([[0], np.geomspace(1e-7, 200, 300)])


@pytest.mark.parametrize("nu", [0.05, 0.2, 0.344, 0.5, 1.0, 1.5, 2.5, 7.3, 25.0])
def test_matches_the_bessel_function(nu):
    expected = reference.matern(DISTANCES, 2.0, nu)
    np.testing.assert_allclose(Matern(2.0, nu)(DISTANCES), expected, atol=2e-8)
    np.testing.assert_allclose(Matern(2.0, jnp.array(nu))(DISTANCES), expected, atol=2e-8)


@pytest.mark.parametrize("nu", [0.3, 1.0, 1.5, 4.0])
def test_gradients_in_range_and_smoothness(nu):
    at = np.array([2.0, nu])
    expected = [
        (reference.matern(DISTANCES, *(at + h)) - reference.matern(DISTANCES, *(at - h))) / 2e-5
        for h in 1e-5 * np.eye(2)
    ]
    ours = jax.jacrev(lambda p: Matern(*p)(DISTANCES))(at)
    np.testing.assert_allclose(ours.T, expected, atol=1e-6)


def test_log_determinant_of_a_nearly_singular_matrix():
    points = np.random.default_rng(0).uniform(size=(80, 2))
    exact = reference.matern(np.linalg.norm(points[:, None] - points, axis=-1), 0.5, 2.2)
    ours = np.linalg.cholesky(Matern(0.5, 2.2).matrix(points))
    assert 2 * np.log(np.diag(ours)).sum() == pytest.approx(np.linalg.slogdet(exact)[1], abs=1e-2)


def test_sites_around_the_equator_are_positive_definite():
    points = cartesian(np.column_stack([np.arange(12) * 30.0, np.zeros(12)]), geographic=True)
    assert np.linalg.eigvalsh(Matern(20_000.0, 1.5).matrix(points)).min() > 0
    assert np.linalg.norm(points[0] - points[6]) == pytest.approx(2 * 6371.0088)


@pytest.mark.parametrize("nu", [1.5, 0.7])
def test_a_point_on_a_station_has_finite_gradients(nu):
    def correlation(rho, point):
        return Matern(rho, nu).pairs(point, jnp.array([0.2, 0.3]))

    value, slopes = jax.value_and_grad(correlation, (0, 1))(1.0, jnp.array([0.2, 0.3]))
    assert value == 1
    assert all(np.isfinite(slope).all() for slope in slopes)


def test_anisotropy_and_nugget():
    matern = Matern(2.0, 0.5, angle=30.0, ratio=0.25, nugget=0.1)
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    matrix = matern.matrix(np.array([[0, 0], [cos, sin], [-sin, cos]]))
    np.testing.assert_allclose(matrix[0], [1, 0.9 * np.exp(-1 / 2), 0.9 * np.exp(-2)])


def test_geographic_axes_point_east_and_north():
    points = cartesian(np.array([[10, 50], [10.1, 50], [10, 50.1]]), geographic=True)
    expected = [[11.12 * np.cos(np.radians(50)), 0, 0], [0, 11.12, 0]]
    np.testing.assert_allclose(points[1:] - points[0], expected, atol=0.02)


def test_maximin_gaps_never_grow():
    points = np.random.default_rng(2).uniform(size=(60, 2))
    ordered = points[maximin_order(points)]
    gaps = [np.linalg.norm(ordered[:k] - ordered[k], axis=1).min() for k in range(1, 60)]
    assert min(gaps) > 0
    assert np.all(np.diff(gaps) <= 0)


def test_a_negative_range_is_refused():
    with pytest.raises(InputError, match="rho is -1"):
        Matern(-1.0, 1.5)
