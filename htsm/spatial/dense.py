"""A Gaussian field through the Cholesky factor of its whole correlation matrix.

Fields are laid out (sites, replicates), with the sites in maximin order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from htsm.distributions.special import log_normal_pdf
from htsm.spatial.matern import Matern
from htsm.spatial.sites import Sites

# (conditional mean, conditional deviation, that site's row of each input) -> its new values
Visit = Callable[[Array, Array, Any], Array]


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

        def step(z: Array, site: Any) -> tuple[Array, None]:
            index, row, deviation, given = site
            new = visit(row @ z, deviation, given)
            return jax.lax.dynamic_update_index_in_dim(z, new, index, 0), None

        return jax.lax.scan(step, z, (jnp.arange(len(z)), weights, self.deviation, inputs))[0]


class DenseField(NamedTuple):
    """NaN throughout when the matrix is not positive definite, which samplers reject."""

    factor: Array

    @classmethod
    def build(cls, correlation: Matern, sites: Sites) -> "DenseField":
        matrix = correlation.matrix(jnp.asarray(sites.coordinates)[sites.order])
        return cls(jax.lax.linalg.cholesky(matrix, symmetrize_input=False))

    @property
    def deviation(self) -> Array:
        """(sites,): the standard deviation of each site given those before it."""
        return jnp.diag(self.factor)

    def innovations(self, z: Array) -> Array:
        """Each site's standardised departure from its mean given the sites before it."""
        return solve_triangular(self.factor, z, lower=True)

    def log_prob(self, z: Array) -> Array:
        """(replicates,)"""
        return log_normal_pdf(self.innovations(z)).sum(0) - jnp.log(self.deviation).sum()

    def generate(self, replicates: int, visit: Visit, inputs: Any) -> Array:
        """Build a field site by site, each given those before it."""

        def step(innovations: Array, site: Any) -> tuple[Array, Array]:
            index, row, deviation, given = site
            mean = row @ innovations
            new = visit(mean, deviation, given)
            innovation = (new - mean) / deviation
            return jax.lax.dynamic_update_index_in_dim(innovations, innovation, index, 0), new

        count = len(self.factor)
        sites = (jnp.arange(count), self.factor, self.deviation, inputs)
        return jax.lax.scan(step, jnp.zeros((count, replicates)), sites)[1]

    def precision(self) -> DensePrecision:
        inverse = solve_triangular(self.factor, jnp.eye(len(self.factor)), lower=True)
        return DensePrecision(solve_triangular(self.factor, inverse, lower=True, trans=1))
