"""A scale for the nugget on which the posterior is equally stiff everywhere.

The latents pin log tau ever more tightly as tau grows, while only the prior holds a small one.
So Hamiltonian moves use a coordinate that is tau itself above a knee, and logarithmic below it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.model.parameters import Parameters

_KNEE = 2.5  # in conditional standard deviations


class NuggetScale(NamedTuple):
    """Maps the block `cells_only`. It is the identity unless one entry alone sets the nugget.

    Attributes:
        entry: the place of that entry in the block, as an array of one index or none.
        power: tau is about exp(power * entry).
    """

    entry: np.ndarray
    power: Array
    knee: Array

    @classmethod
    def of(cls, parameters: Parameters, knee: Array) -> "NuggetScale":
        alone = parameters.nugget if len(parameters.nugget) == 1 else []
        low, high = (
            parameters(jnp.full(parameters.size, u)).parts.mixture.tau for u in (-2.0, -1.0)
        )
        power = jnp.clip(jnp.nan_to_num(jnp.log(high / low)), 0.25, 1.0)
        return cls(np.flatnonzero(np.isin(parameters.cells_only, alone)), power, knee)

    def forward(self, block: Array) -> Array:
        size = jnp.exp(self.power * block[self.entry]) / self.knee
        return block.at[self.entry].set(self.knee * (size + jnp.log(-jnp.expm1(-size))))

    def backward(self, scaled: Array) -> tuple[Array, Array]:
        """The block, and the log of the Jacobian up to a constant."""
        value = scaled[self.entry] / self.knee
        log_size = jnp.log(jax.nn.softplus(value))
        block = scaled.at[self.entry].set((log_size + jnp.log(self.knee)) / self.power)
        return block, jnp.sum(jax.nn.log_sigmoid(value) - log_size)

    def adapted(self, curvature: Array, pace: Array) -> Array:
        """The knee, a step closer to its place for this curvature."""
        goal = jnp.minimum(_KNEE * jax.lax.rsqrt(jnp.diag(curvature)[self.entry]), 10.0)
        return self.knee * jnp.prod((goal / self.knee) ** pace)
