"""The Huser-Opitz-Thibaud mixture, whose radius bridges Pareto and Weibull tails."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from htsm.dependence.mixtures.gaussian import GaussianScaleMixture
from htsm.special import exprel, logrel


class _Radius(Distribution):
    """P(R > r) = exp(-gamma (r^beta - 1) / beta), for r >= 1."""

    arg_constraints = {"beta": constraints.nonnegative, "gamma": constraints.positive}
    support = constraints.greater_than_eq(1.0)  # type: ignore[assignment]

    def __init__(self, beta: Array, gamma: Array) -> None:
        self.beta, self.gamma = beta, gamma
        super().__init__(jnp.broadcast_shapes(beta.shape, gamma.shape), validate_args=False)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        log_r = jnp.log(value)
        power = jnp.minimum(self.beta * log_r, 600.0)
        return jnp.log(self.gamma) + power - log_r - self.gamma * log_r * exprel(power)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        depth = jax.random.exponential(key, sample_shape + self.batch_shape) / self.gamma
        return jnp.exp(depth * logrel(self.beta * depth))


class HuserOpitzThibaud(GaussianScaleMixture):
    """X = R * Z + N(0, tau^2), where P(R > r) = exp(-gamma (r^beta - 1) / beta) for r >= 1.

    Args:
        beta: at least 0. At 0, R is Pareto and the process is asymptotically dependent;
            above 0 it is asymptotically independent.
        gamma: positive; the Pareto index at `beta = 0`.
        tau: the nugget's standard deviation; 0 gives the smooth process.
    """

    arg_constraints = {
        "beta": constraints.nonnegative,
        "gamma": constraints.positive,
        "tau": constraints.nonnegative,
    }
    reparametrized_params = ["beta", "gamma", "tau"]
    beta: Array
    gamma: Array

    def __init__(
        self,
        beta: ArrayLike,
        gamma: ArrayLike = 1.0,
        tau: ArrayLike = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(beta=beta, gamma=gamma, tau=tau, validate_args=validate_args)

    def radial(self) -> Distribution:
        return _Radius(self.beta, self.gamma)

    def radial_tail(self) -> tuple[Array, Array]:
        return self.beta, self.gamma
