"""Dense and Vecchia fields, against plain linear algebra."""

import jax
import numpy as np
import pytest
import scipy_reference
from scipy import stats
from scipy.spatial.distance import cdist

import htsm
from htsm.dependence.fields.field import build_field
from htsm.dependence.fields.sites import locate

MATERN = htsm.Matern(0.15, 1.5, nugget=0.01)


def setting(count, neighbours):
    """The sites, a field, and the covariance that the definition implies."""
    rng = np.random.default_rng(count)
    sites = locate(rng.uniform(size=(count, 2)), False).with_neighbours(neighbours)
    points = sites.coordinates[sites.order]
    distance = cdist(points, points)
    full = 0.99 * scipy_reference.matern(distance, 0.15, 1.5) + 0.01 * np.eye(count)
    root = np.eye(count)
    for site in range(1, count):
        near = np.argsort(distance[site, :site])[: neighbours or count]
        root[site, near] = -np.linalg.solve(full[np.ix_(near, near)], full[near, site])
        root[site] /= np.sqrt(root[site] @ full[site])
    return sites, rng.normal(size=(count, 3)), root, full


def test_with_all_earlier_sites_as_neighbours_the_density_is_the_dense_one():
    sites, z, _, full = setting(40, 39)
    found = jax.jit(lambda sites: build_field(MATERN, sites).log_prob(z))(sites)
    np.testing.assert_allclose(found, stats.multivariate_normal(cov=full).logpdf(z.T), rtol=1e-9)


@pytest.mark.parametrize("on_cpu", [True, False], ids=["cpu", "gpu-form"])
@pytest.mark.parametrize(("count", "neighbours"), [(53, 0), (2, 1), (300, 12)])
def test_every_operation_matches_the_definition(count, neighbours, on_cpu, monkeypatch):
    monkeypatch.setattr("htsm.backend.on_cpu", lambda: on_cpu)
    sites, z, root, _ = setting(count, neighbours)

    def shifted(mean, deviation, normals):
        return mean + deviation * normals

    @jax.jit
    def operations(sites):
        field = build_field(MATERN, sites)
        precision = field.precision()
        generated, swept = field.generate(3, shifted, z), precision.sweep(z, shifted, z[::-1])
        rows = field.regressions()
        regressed = rows.innovations(z), rows.transposed(z), rows.given_all()
        return field.innovations(z), generated, precision.times(z), swept, *regressed

    matrix, swept = root.T @ root, z.copy()
    order = np.arange(count) if sites.graph is None else sites.graph.independent.sites.ravel()
    assert sorted(order[order < count]) == list(range(count))
    for site in order[order < count]:
        own = matrix[site, site]
        swept[site] += z[-1 - site] / np.sqrt(own) - matrix[site] @ swept / own
    expected = root @ z, np.linalg.solve(root, z), matrix @ z, swept
    expected += root @ z, root.T @ z, np.diag(matrix) ** -0.5
    for found, wanted in zip(operations(sites), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-8)
