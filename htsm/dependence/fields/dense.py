"""A Gaussian field through the Cholesky factor of its whole correlation matrix.

Fields are laid out (sites, replicates), with the sites in maximin order.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm import backend
from htsm.dependence.correlation import Correlation
from htsm.dependence.fields.sites import Sites
from htsm.products import product
from htsm.special import log_normal_pdf

# (conditional mean, conditional deviation, that site's row of each input) -> its new values
Visit = Callable[[Array, Array, Any], Array]

_BLOCK, _WRITTEN_OUT = 24, 12  # sites

# (conditional mean, that site's row of each input) -> the change in its state, and an output
Update = Callable[[Array, Any], tuple[Array, Array]]


def _looped(means: Array, weights: Array, update: Update, inputs: Any) -> tuple[Array, Array]:
    """A block's changes and outputs, from its own weights and its means before it changes."""

    def site(changes: Array, given: Any) -> tuple[Array, Array]:
        index, before, row, inputs = given
        change, output = update(before + row @ changes, inputs)
        return jax.lax.dynamic_update_index_in_dim(changes, change, index, 0), output

    sites = jnp.arange(len(means)), means, weights, inputs
    return jax.lax.scan(site, jnp.zeros(means.shape), sites)


def _written_out(means: Array, weights: Array, update: Update, inputs: Any) -> tuple[Array, Array]:
    """The same for a GPU, which would launch several kernels for each pass of a loop. Every
    operation here is elementwise in the replicates, so the compiler is free to fuse them."""
    found: list[tuple[Array, Array]] = []
    for k, mean in enumerate(means):
        mean = sum((weights[k, j] * change for j, (change, _) in enumerate(found)), mean)
        found.append(update(mean, jax.tree.map(itemgetter(k), inputs)))
    changes, outputs = map(jnp.stack, zip(*found, strict=True))
    return changes, outputs


def _in_turn(weights: Array, state: Array, update: Update, inputs: Any) -> Any:
    """For each row in turn, `update(weights[row] @ state, inputs[row])` gives the change in
    `state[row]` and an output. All that precedes a block of rows enters by one matrix product."""
    count, replicates = state.shape
    within, most = (_looped, _BLOCK) if backend.on_cpu() else (_written_out, _WRITTEN_OUT)
    blocks = -(-count // most)
    size = -(-count // blocks)
    extra = blocks * size - count

    def blocked(array: Array) -> Array:
        array = jnp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), "edge")
        return array.reshape(blocks, size, *array.shape[1:])

    def block(state: Array, given: Any) -> tuple[Array, Array]:
        first, rows, inputs = given
        own = jax.lax.dynamic_slice_in_dim(rows, first, size, 1)
        changes, outputs = within(rows @ state, own, update, inputs)
        moved = jax.lax.dynamic_slice_in_dim(state, first, size) + changes
        return jax.lax.dynamic_update_slice_in_dim(state, moved, first, 0), outputs

    given = jax.tree.map(blocked, (jnp.pad(weights, [(0, 0), (0, extra)]), inputs))
    padded = jnp.pad(state, [(0, extra), (0, 0)])
    outputs = jax.lax.scan(block, padded, (size * jnp.arange(blocks), *given))[1]
    return outputs.reshape(-1, replicates)[:count]


class DensePrecision(NamedTuple):
    """The inverse correlation matrix, for moves that leave the correlation alone."""

    matrix: Array

    @property
    def deviation(self) -> Array:
        """(sites,): the standard deviation of each site given all the others."""
        return jax.lax.rsqrt(jnp.diag(self.matrix))

    def times(self, z: Array) -> Array:
        return self.matrix @ z

    def sweep(self, z: Array, visit: Visit, inputs: Any) -> Array:
        """Replace each site in turn, given the current values of all the others."""
        diagonal = jnp.diag(self.matrix)
        weights = jnp.eye(len(diagonal)) - self.matrix / diagonal[:, None]

        def update(mean: Array, given: Any) -> tuple[Array, Array]:
            new = visit(mean, *given[1:])
            return new - given[0], new

        return _in_turn(weights, z, update, (z, self.deviation, inputs))


class DenseRegressions(NamedTuple):
    """`weights` takes a field to each site's departure from its mean given the sites before it,
    whose standard deviation is `deviation`."""

    weights: Array
    deviation: Array

    def given_all(self) -> Array:
        """(sites,): the standard deviation of each site given all the others."""
        return jax.lax.rsqrt(self.deviation**-2 @ self.weights**2)

    def innovations(self, z: Array) -> Array:
        return product(self.weights, z) / self.deviation[:, None]

    def transposed(self, values: Array) -> Array:
        """The transpose of `innovations`. After it, that makes the precision matrix."""
        return product(values.T / self.deviation, self.weights).T


class DenseField(NamedTuple):
    """NaN throughout when the matrix is not positive definite, which samplers reject."""

    factor: Array

    @classmethod
    def build(cls, correlation: Correlation, sites: Sites) -> "DenseField":
        matrix = correlation.matrix(jnp.asarray(sites.coordinates)[sites.order])
        return cls(jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False))

    @property
    def deviation(self) -> Array:
        """(sites,): the standard deviation of each site given those before it."""
        return jnp.diag(self.factor)

    def innovations(self, z: Array) -> Array:
        """Each site's standardised departure from its mean given the sites before it."""
        # Transposed, the arrays are in LAPACK's order, and the work around them stays in rows.
        solved = jax.lax.linalg.triangular_solve(self.factor, z.T, lower=True, transpose_a=True)
        return solved.T

    def log_prob(self, z: Array) -> Array:
        """(replicates,)"""
        return log_normal_pdf(self.innovations(z)).sum(0) - jnp.log(self.deviation).sum()

    def generate(self, replicates: int, visit: Visit, inputs: Any) -> Array:
        """Build a field site by site, each given those before it."""

        def update(mean: Array, given: Any) -> tuple[Array, Array]:
            new = visit(mean, *given)
            return (new - mean) / given[0], new

        blank = jnp.zeros((len(self.factor), replicates))
        return _in_turn(self.factor, blank, update, (self.deviation, inputs))

    def regressions(self) -> DenseRegressions:
        inverse = self.innovations(jnp.eye(len(self.factor)))
        return DenseRegressions(self.deviation[:, None] * inverse, self.deviation)

    def precision(self) -> DensePrecision:
        inverse = self.innovations(jnp.eye(len(self.factor)))
        return DensePrecision(product(inverse.T, inverse))
