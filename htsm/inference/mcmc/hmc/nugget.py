"""The nugget's coordinate in a Hamiltonian trajectory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.model.parameters import Parameters

_KNEE = 2.5  # in conditional standard deviations
_HIGHEST_KNEE = 3.0  # in typical nuggets


class NuggetScale(NamedTuple):
    """A scale for the nugget on which the posterior is straight, and equally stiff everywhere.

    The data speak of tau relative to the size of the process at the threshold. They pin its log
    ever more tightly as it grows, while only the prior holds a small one. So this coordinate is
    the relative nugget itself above a knee, and logarithmic below it.

    It maps the block `cells_only`, and is the identity unless one entry alone sets the nugget.

    Attributes:
        entry: the place of that entry in the block, as an array of one index or none.
        power: tau is about exp(power * entry).
    """

    parameters: Parameters
    entry: np.ndarray
    power: Array
    knee: Array

    @classmethod
    def of(cls, parameters: Parameters, knee: Array) -> "NuggetScale":
        alone = parameters.nugget[: int(len(parameters.nugget) == 1)]
        low, high = (parameters(jnp.full(parameters.size, u)).parts.mixture for u in (-2.0, -1.0))
        power = jnp.clip(jnp.nan_to_num(jnp.log(high.tau / low.tau)), 0.25, 1.0)
        return cls(parameters, np.flatnonzero(np.isin(parameters.cells_only, alone)), power, knee)

    def _log_unit(self, block: Array) -> Array:
        """It depends on the other entries alone, so the map is triangular."""
        vector = jnp.zeros(self.parameters.size)
        vector = vector.at[self.parameters.cells_only].set(block.at[self.entry].set(0.0))
        peaks, mixture, *_ = self.parameters(vector).parts
        return jnp.log(self.knee) + mixture.link.log_size_at(
            peaks.prob_below.mean(), mixture.radial()
        )

    def _in_knees(self, block: Array) -> Array:
        return jnp.exp(self.power * block[self.entry] - self._log_unit(block))

    def forward(self, block: Array) -> Array:
        size = self._in_knees(block)
        return block.at[self.entry].set(self.knee * (size + jnp.log(-jnp.expm1(-size))))

    def backward(self, scaled: Array) -> tuple[Array, Array]:
        """The block, and the log of the Jacobian up to a constant."""
        value = scaled[self.entry] / self.knee
        log_size = jnp.log(jax.nn.softplus(value))
        block = scaled.at[self.entry].set((log_size + self._log_unit(scaled)) / self.power)
        return block, jnp.sum(jax.nn.log_sigmoid(value) - log_size)

    def adapted(self, block: Array, curvature: Array, pace: Array) -> Array:
        """The knee, a step closer to its place for this curvature. Far above the nugget, the
        curvature would grow with the knee and hold it there. It falls no faster than the curvature
        can be learnt."""
        goal = jnp.minimum(_KNEE * jax.lax.rsqrt(jnp.diag(curvature)[self.entry]), 10.0)
        goal = jnp.minimum(goal, _HIGHEST_KNEE * self.knee * self._in_knees(block))
        return self.knee * jnp.prod(jnp.maximum(goal / self.knee, 0.1) ** pace)
