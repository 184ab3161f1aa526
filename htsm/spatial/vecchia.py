"""A Gaussian field in which each site depends on its nearest earlier ones alone (Vecchia, 1988).

It has the interface of the dense field. Time and memory grow in proportion to the sites.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.distributions.special import log_normal_pdf
from htsm.spatial.dense import Visit
from htsm.spatial.matern import Matern
from htsm.spatial.neighbours import Graph, Schedule
from htsm.spatial.sites import Sites

_UNROLLED = 32


@jax.jit
def regressions(correlation: Matern, points: Array, real: Array, jitter: float = 0.0) -> Array:
    """Each last point's weights on its neighbours, then its conditional deviation.

    `points` is (sites, neighbours + 1, 2 or 3), and `real` is false for padding.
    """
    size = points.shape[1]
    rows, columns = np.tril_indices(size, -1)
    shared = correlation.pairs(points[:, rows], points[:, columns])
    shared = jnp.where(real[:, rows] & real[:, columns], shared, 0.0)
    place = np.zeros((size, size), int)
    place[rows, columns] = np.arange(len(rows))
    matrix = jnp.where(np.eye(size, dtype=bool), 1 + jitter, shared[:, place + place.T])
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    weights = jax.lax.linalg.triangular_solve(factor[:, :-1, :-1], factor[:, -1:, :-1], lower=True)
    return jnp.concatenate([weights[:, 0], factor[:, -1, -1:]], axis=1)


def _weighted(z: Array, columns: Array, weights: Array) -> Array:
    """Sums of rows of z, over the first axis of `columns` and `weights`."""
    z = jnp.asarray(z)
    if len(columns) > _UNROLLED:
        return (weights[..., None] * z[columns]).sum(0)
    # Written out, this is one vectorised loop with no intermediate array.
    pairs = zip(columns, weights, strict=True)
    return sum(w[:, None] * z.at[c].get(mode="clip") for c, w in pairs)  # type: ignore[return-value]


def _products(z: Array, batch: Schedule) -> Array:
    """A batch's rows times z. Its `entry` holds the values themselves."""
    segments = _weighted(z, batch.column, batch.entry)
    return jax.ops.segment_sum(segments, batch.owner, len(batch.sites))


def _in_batches(
    z: Array, rows: Schedule, update: Callable[[Array, Any], Array], inputs: Any
) -> Array:
    def step(z: Array, batch: Schedule) -> tuple[Array, None]:
        given = jax.tree.map(lambda a: jnp.asarray(a).at[batch.sites].get(mode="clip"), inputs)
        return z.at[batch.sites].set(update(_products(z, batch), given), mode="drop"), None

    return jax.lax.scan(step, jnp.asarray(z), rows)[0]


def _filled(schedule: Schedule, values: Array) -> Schedule:
    return schedule._replace(entry=values.at[schedule.entry].get(mode="fill", fill_value=0.0))


class VecchiaPrecision(NamedTuple):
    diagonal: Array
    rows: Schedule

    @property
    def deviation(self) -> Array:
        return jax.lax.rsqrt(self.diagonal)

    def times(self, z: Array) -> Array:
        def step(total: Array, batch: Schedule) -> tuple[Array, None]:
            return total.at[batch.sites].add(_products(z, batch), mode="drop"), None

        return jax.lax.scan(step, self.diagonal[:, None] * z, self.rows)[0]

    def sweep(self, z: Array, visit: Visit, inputs: Any) -> Array:
        def update(pull: Array, given: Any) -> Array:
            return visit(-pull * given[0] ** 2, *given)

        return _in_batches(z, self.rows, update, (self.deviation[:, None], inputs))


class VecchiaField(NamedTuple):
    """`weights`, (sites, neighbours), and `deviation` are each site's regression on them."""

    weights: Array
    deviation: Array
    graph: Graph

    @classmethod
    def build(cls, correlation: Matern, sites: Sites) -> "VecchiaField":
        assert sites.graph is not None
        family = jnp.column_stack([sites.graph.neighbours, jnp.arange(len(sites.order))])
        points = jnp.asarray(sites.coordinates)[sites.order][family]
        found = regressions(correlation, points, family >= 0)
        return cls(found[:, :-1], found[:, -1], sites.graph)

    def innovations(self, z: Array) -> Array:
        mean = _weighted(z, self.graph.neighbours.T, self.weights.T)
        return (z - mean) / self.deviation[:, None]

    def log_prob(self, z: Array) -> Array:
        return log_normal_pdf(self.innovations(z)).sum(0) - jnp.log(self.deviation).sum()

    def generate(self, replicates: int, visit: Visit, inputs: Any) -> Array:
        rows = _filled(self.graph.forward, self.weights.ravel())
        blank, given = jnp.zeros((len(self.weights), replicates)), (self.deviation[:, None], inputs)
        return _in_batches(blank, rows, lambda mean, given: visit(mean, *given), given)

    def precision(self) -> VecchiaPrecision:
        count, schedule = len(self.weights), self.graph.independent
        root = jnp.column_stack([-self.weights, jnp.ones(count)]) / self.deviation[:, None]
        one, other = np.tril_indices(root.shape[1])
        values = jnp.zeros(count + schedule.entry.size // 2 + 1)
        values = values.at[self.graph.pair_entry].add(root[:, one] * root[:, other])
        return VecchiaPrecision(values[:count], _filled(schedule, values))
