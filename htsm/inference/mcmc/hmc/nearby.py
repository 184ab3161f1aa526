"""The Gaussian field near one value of its correlation's parameters, with no factorisation.

A trajectory that moves those parameters needs the field at every step. Each site's regression on
the sites before it, and the logs of its deviations, are smooth in them. So a few fields are built
around a centre, and a quadratic through these stands in for the rest.

The trajectory back must follow the same quadratic, so the centre cannot be the start. It is an
auxiliary variable: a normal draw around the start, whose density tethers the trajectory loosely.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from htsm.dependence.fields.field import Field, Regressions, regressions_of
from htsm.inference import noise
from htsm.inference.mcmc.quadratics import monomials, nodes
from htsm.margins.censoring.peaks import Peaks
from htsm.products import combined
from htsm.special import log_normal_pdf

_SPACING = 1.2  # of the nodes, in standard deviations of the tether


class Nearby(NamedTuple):
    """
    Attributes:
        centre: (parameters,).
        whitening: takes a departure from it to standard deviations of the tether.
        weights: (nodes, ...), in 32 bits.
        logs: (nodes, 2, sites): of each site's deviation given those before it, and given all.
    """

    centre: Array
    whitening: Array
    weights: Array
    logs: Array

    @classmethod
    def drawn(
        cls, seed: Array, field_at: Callable[[Array], Field], start: Array, root: Array
    ) -> "Nearby":
        """`root` is the lower Cholesky factor of the tether's covariance."""
        centre = start + root @ noise.normal(seed, start.shape)

        def at_node(node: Array) -> tuple[Array, Array]:
            found = field_at(centre + root @ node).regressions()
            logs = jnp.log(jnp.stack([found.deviation, found.given_all()]))
            return found.weights.astype(jnp.float32), logs

        whitening = solve_triangular(root, jnp.eye(len(root)), lower=True)
        return cls(centre, whitening, *jax.lax.map(at_node, nodes(len(start), _SPACING)[0]))

    def _standardised(self, values: Array) -> Array:
        return (self.whitening * (values - self.centre)).sum(1)

    def log_tether(self, values: Array) -> Array:
        return -0.5 * jnp.sum(self._standardised(values) ** 2)

    @property
    def central_deviation(self) -> Array:
        return jnp.exp(self.logs[0, 1])

    def _interpolated(self, values: Array, at_nodes: Array) -> Array:
        shares = monomials(self._standardised(values), jnp) @ nodes(len(values), _SPACING)[1]
        return combined(shares.astype(at_nodes.dtype), at_nodes)

    def widths(self, values: Array) -> Array:
        """Each site's standard deviation given all the others."""
        return jnp.exp(self._interpolated(values, self.logs)[1])

    def field(self, values: Array, peaks: Peaks) -> Regressions:
        """In 32 bits."""
        deviation = jnp.exp(self._interpolated(values, self.logs)[0]).astype(jnp.float32)
        return regressions_of(self._interpolated(values, self.weights), deviation, peaks.sites)


def log_prob(field: Regressions, z: Array) -> Array:
    """(replicates,), in the precision of z."""
    log_deviation = jnp.log(field.deviation.astype(z.dtype)).sum()
    return log_normal_pdf(field.innovations(z)).sum(0) - log_deviation
