"""Gaussian fields at many points, given their values at some others.

Up to `DENSE_LIMIT` points the simulation is exact. Beyond it the points are visited in a fixed
random order, and each is drawn given its nearest earlier ones, so that time and memory grow in
proportion to the number of points.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from htsm.dependence.correlation import Matern
from htsm.dependence.fields.neighbours import earlier_neighbours
from htsm.dependence.fields.vecchia import regressions
from htsm.errors import InputError

DENSE_LIMIT, NEIGHBOURS = 1200, 30
_CHUNK = 512
_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4)  # for points that coincide, or a very smooth field

_KRIGING_NEIGHBOURS = 150

_matrix, _pairs = jax.jit(Matern.matrix), jax.jit(Matern.pairs)


def _unusable(correlation: Matern) -> InputError:
    return InputError(f"{correlation} is no valid correlation at these places. Check the fit.")


def correlation_matrix(correlation: Matern, coordinates: np.ndarray) -> np.ndarray:
    return np.asarray(_matrix(correlation, coordinates))


def cholesky(matrix: np.ndarray) -> np.ndarray:
    for jitter in _JITTERS[:-1]:
        try:
            return np.linalg.cholesky(matrix + jitter * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            continue
    return np.linalg.cholesky(matrix + _JITTERS[-1] * np.eye(len(matrix)))


@jax.jit
def _regressions(
    correlation: Matern, points: jax.Array, real: jax.Array, jitter: float
) -> jax.Array:
    """`points` is (chunk, neighbours + 1, 2 or 3), and `real` is false for padding."""
    one, other = np.tril_indices(points.shape[1])
    shared = correlation.pairs(points[:, one], points[:, other])
    values = jnp.where(real[:, one] & real[:, other], shared, 0.0).ravel()
    return regressions(values, jnp.arange(values.size).reshape(shared.shape), jitter)


def krige(
    correlation: Matern, wanted: np.ndarray, known: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The field's mean (fields, wanted) and deviation (wanted,), given it as (fields, known)."""
    if len(known) + len(wanted) <= DENSE_LIMIT:
        return _krige(correlation, wanted, known, given)
    nearest = KDTree(known).query(wanted, k=min(_KRIGING_NEIGHBOURS, len(known)))[1]
    found = [
        _krige(correlation, point[None], known[near], given[:, near])
        for point, near in zip(wanted, nearest, strict=True)
    ]
    return np.hstack([mean for mean, _ in found]), np.hstack([spread for _, spread in found])


def _krige(
    correlation: Matern, wanted: np.ndarray, known: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count = len(known)
    factor = cholesky(correlation_matrix(correlation, np.concatenate([known, wanted])))
    weights = linalg.solve_triangular(
        factor[:count, :count], factor[count:, :count].T, lower=True, trans="T"
    )
    return given @ weights, np.linalg.norm(factor[count:, count:], axis=1)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:  # sites at one place, or a very smooth field
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(values, 0))


class GaussianFields:
    """Fields at `wanted` coordinates, given the field at `known` ones, if there are any.

    With `exact` and no known points, a dense matrix keeps Matérn's closed forms and has no jitter.
    """

    def __init__(
        self, wanted: np.ndarray, known: np.ndarray | None = None, *, exact: bool = False
    ) -> None:
        self._exact = exact
        self._last: tuple[Any, Any] = None, None
        known = wanted[:0] if known is None else known
        self.known, self.wanted = len(known), len(wanted)
        self.coordinates = wanted
        self.dense = self.known + self.wanted <= DENSE_LIMIT
        self.order = np.arange(self.wanted)
        if not self.dense:
            np.random.default_rng(0).shuffle(self.order)
        self.points = np.concatenate([known, wanted[self.order]])
        if not self.dense:
            self.neighbours = earlier_neighbours(self.points, NEIGHBOURS, self.known)

    def sample(
        self, correlation: Matern, normals: np.ndarray, given: np.ndarray | None = None
    ) -> np.ndarray:
        """Turn independent standard `normals`, (fields, wanted), into fields of that shape.

        `given` is the field at the known points: (known,), or (fields, known).
        """
        given = np.zeros(0) if given is None else given
        if self.dense and self._exact:
            return normals @ _square_root(np.asarray(correlation.matrix(self.points))).T
        if self._last[0] is not correlation:
            self._last = (
                correlation,
                (self._factor if self.dense else self._conditionals)(correlation),
            )
        if self.dense:
            factor, known = self._last[1], self.known
            whitened = linalg.solve_triangular(factor[:known, :known], given.T, lower=True)
            return (factor[known:, :known] @ whitened).T + normals @ factor[known:, known:].T
        weights, deviation = self._last[1]
        shocks = weights[:, : self.known] @ np.atleast_2d(given).T + deviation[:, None] * normals.T
        system = sparse.eye_array(self.wanted, format="csr") - weights[:, self.known :]
        # Before SciPy 1.17.1, the solver takes only 32-bit indices.
        system.indices, system.indptr = (
            system.indices.astype(np.intc),
            system.indptr.astype(np.intc),
        )
        return spsolve_triangular(system, shocks, unit_diagonal=True).T[:, np.argsort(self.order)]

    def correlations(self, correlation: Matern, rows: np.ndarray) -> np.ndarray:
        """Of these wanted points with all the wanted points, (rows, wanted)."""
        if self.dense:
            return correlation_matrix(correlation, self.coordinates)[rows]
        found = np.array(_pairs(correlation, self.coordinates[rows, None], self.coordinates))
        found[np.arange(len(rows)), rows] = 1.0
        return found

    def _factor(self, correlation: Matern) -> np.ndarray:
        return cholesky(correlation_matrix(correlation, self.points))

    def _conditionals(self, correlation: Matern) -> tuple[sparse.csr_array, np.ndarray]:
        groups = np.column_stack([self.neighbours, self.known + np.arange(self.wanted)])
        results = []
        for chunk in np.resize(groups, (-(-self.wanted // _CHUNK), _CHUNK, NEIGHBOURS + 1)):
            for jitter in _JITTERS:
                result = _regressions(correlation, self.points[chunk], chunk >= 0, jitter)
                if np.isfinite(result).all():
                    break
            else:
                raise _unusable(correlation)
            results.append(result)
        table = np.concatenate(results)[: self.wanted]
        row, slot = np.nonzero(self.neighbours >= 0)
        entries = table[row, slot], (row, self.neighbours[row, slot])
        return sparse.csr_array(entries, shape=(self.wanted, len(self.points))), table[:, -1]
