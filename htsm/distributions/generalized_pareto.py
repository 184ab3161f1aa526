"""The generalized Pareto distribution, smooth through a shape of zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from htsm.distributions.special import exprel, logrel


class GeneralizedPareto(Distribution):
    """P(Y > y) = (1 + shape * (y - loc) / scale) ** (-1 / shape), for y above `loc`.

    Outside the support the density is zero and the distribution function is 0 or 1.

    Args:
        loc: the threshold.
        scale: the paper's sigma.
        shape: the paper's xi. A negative shape ends the support at `loc - scale / shape`.
    """

    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "concentration": constraints.real,  # `shape` is a method of every NumPyro distribution
    }
    reparametrized_params = ["loc", "scale", "concentration"]

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        shape: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.loc, self.scale, self.concentration = (
            jnp.asarray(value, float) for value in (loc, scale, shape)
        )
        batch = jnp.broadcast_shapes(self.loc.shape, self.scale.shape, self.concentration.shape)
        super().__init__(batch, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:  # type: ignore[override]
        return constraints.greater_than_eq(self.loc)

    def log_sf(self, value: ArrayLike) -> Array:
        """log P(Y > value)."""
        excess = (value - self.loc) / self.scale
        excess = jnp.where(excess < 0, 0.0, excess)
        beyond = (self.concentration * excess <= -1) | jnp.isposinf(excess)
        excess = jnp.where(beyond, 0.0, excess)
        return jnp.where(beyond, -jnp.inf, -excess * logrel(self.concentration * excess))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        log_sf = self.log_sf(value)
        outside = jnp.isneginf(log_sf) | (value < self.loc)
        inside = (1 + self.concentration) * jnp.where(outside, 0.0, log_sf) - jnp.log(self.scale)
        return jnp.where(outside, -jnp.inf, inside)

    def cdf(self, value: ArrayLike) -> Array:
        return -jnp.expm1(self.log_sf(value))

    def inverse_log_sf(self, log_sf: ArrayLike) -> Array:
        """The value that is exceeded with probability exp(log_sf)."""
        at_end = jnp.isneginf(log_sf)
        depth = jnp.where(at_end, 0.0, -jnp.asarray(log_sf))
        bounded = self.concentration < 0
        end = jnp.where(bounded, self.scale / jnp.where(bounded, -self.concentration, 1.0), 0.0)
        excess = self.scale * depth * exprel(self.concentration * depth)
        return self.loc + jnp.where(at_end, jnp.where(bounded, end, jnp.inf), excess)

    def icdf(self, q: ArrayLike) -> Array:
        return jnp.where(jnp.less(q, 0), jnp.nan, self.inverse_log_sf(jnp.log1p(-jnp.asarray(q))))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.inverse_log_sf(-jax.random.exponential(key, sample_shape + self.batch_shape))

    @property
    def mean(self) -> Array:
        mean = self.loc + self.scale / (1 - self.concentration)
        return jnp.where(self.concentration < 1, mean, jnp.inf)

    @property
    def variance(self) -> Array:
        xi = self.concentration
        variance = jnp.where(xi < 0.5, self.scale**2 / ((1 - xi) ** 2 * (1 - 2 * xi)), jnp.inf)
        return jnp.broadcast_to(variance, self.batch_shape)
