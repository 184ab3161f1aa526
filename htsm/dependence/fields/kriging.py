"""Simple kriging: the regression of a Gaussian field at some points on its values at others."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse
from scipy.spatial import KDTree

from htsm.dependence.correlation import Correlation
from htsm.dependence.fields.vecchia import regressions
from htsm.errors import InputError

DENSE_LIMIT = 1200  # points, whose matrix takes about as long to factorise as to fill
_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4)  # tried in turn, for points that coincide or a smooth field
_CHUNK = 512  # points at a time, so that one compiled program serves any number
_NEAREST = 150  # known points from which one of very many is kriged

correlation_matrix = jax.jit(lambda correlation, points: correlation.matrix(points))
correlations = jax.jit(lambda correlation, first, second: correlation.pairs(first, second))


def _invalid(correlation: Correlation) -> InputError:
    return InputError(
        f"{correlation} is not positive definite at these places. Use a formula that is valid in "
        "two and three dimensions, and keep its parameters within their range."
    )


def on_all(
    correlation: Correlation, wanted: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, (known, wanted), and the Cholesky factor of the errors' covariance."""
    matrix = np.asarray(correlation_matrix(*correlation.placed(np.concatenate([known, wanted]))))
    for jitter in _JITTERS:
        try:
            factor = np.linalg.cholesky(matrix + jitter * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            continue
        (own, _), (cross, errors) = (
            np.hsplit(x, [len(known)]) for x in np.vsplit(factor, [len(known)])
        )
        return linalg.solve_triangular(own, cross.T, lower=True, trans="T"), errors
    raise _invalid(correlation)


@jax.jit
def _regressions(correlation: Correlation, points: Array, real: Array, jitter: float) -> Array:
    """`points` is (chunk, neighbours + 1, 2 or 3), and `real` is false for padding."""
    one, other = np.tril_indices(points.shape[1])
    shared = correlation.pairs(points[:, one], points[:, other])
    values = jnp.where(real[:, one] & real[:, other], shared, 0.0).ravel()
    return regressions(values, jnp.arange(values.size).reshape(shared.shape), jitter)


def on_neighbours(
    correlation: Correlation, wanted: np.ndarray, known: np.ndarray, neighbours: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The weights, (wanted, known), and each error's deviation.

    `neighbours` are each wanted point's rows of `known`; -1 where it has too few.
    """
    (correlation, points), results = correlation.placed(np.concatenate([known, wanted])), []
    groups = np.column_stack([neighbours, len(known) + np.arange(len(wanted))])
    for chunk in np.resize(groups, (-(-len(wanted) // _CHUNK), _CHUNK, groups.shape[1])):
        for jitter in _JITTERS:
            result = _regressions(correlation, points[chunk], chunk >= 0, jitter)
            if np.isfinite(result).all():
                break
        else:
            raise _invalid(correlation)
        results.append(result)
    table = np.concatenate(results)[: len(wanted)]
    row, slot = np.nonzero(neighbours >= 0)
    entries = table[row, slot], (row, neighbours[row, slot])
    return sparse.csr_array(entries, shape=(len(wanted), len(known))), table[:, -1]


def krige(
    correlation: Correlation, wanted: np.ndarray, known: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The field's mean (fields, wanted) and deviation (wanted,), given it as (fields, known)."""
    pieces = [(wanted, np.arange(len(known)))]
    if len(known) + len(wanted) > DENSE_LIMIT:
        nearest = KDTree(known).query(wanted, k=min(_NEAREST, len(known)))[1]
        pieces = list(zip(wanted[:, None], nearest, strict=True))
    means, deviations = [], []
    for points, near in pieces:
        weights, errors = on_all(correlation, points, known[near])
        means.append(given[..., near] @ weights)
        deviations.append(np.linalg.norm(errors, axis=1))
    return np.concatenate(means, axis=-1), np.hstack(deviations)
