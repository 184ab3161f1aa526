"""The Student t process as a scale mixture, with a nugget."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from htsm.dependence.mixtures.gaussian import GaussianScaleMixture
from htsm.special import LOG_SQRT_2PI


class _Radius(Distribution):
    """R^2 is inverse gamma, with shape and rate df / 2."""

    arg_constraints = {"df": constraints.positive}
    support = constraints.positive  # type: ignore[assignment]

    def __init__(self, df: Array) -> None:
        self.df = df
        super().__init__(df.shape, validate_args=False)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        half, log_r = self.df / 2, jnp.log(value)
        # The terms of the constant cancel for a large df, where Stirling's series takes over.
        stirling = 0.5 * jnp.log(half) - LOG_SQRT_2PI - 1 / (12 * half)
        constant = jnp.where(half > 1e3, stirling, half * (jnp.log(half) - 1) - gammaln(half))
        return jnp.log(2) + constant - log_r - half * (2 * log_r + jnp.expm1(-2 * log_r))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        log_gamma = jax.random.loggamma(key, self.df / 2, sample_shape + self.batch_shape)
        return jnp.exp(0.5 * (jnp.log(self.df / 2) - log_gamma))


class StudentTMixture(GaussianScaleMixture):
    """X = T + N(0, tau^2), where T is a Student t process. It is asymptotically dependent.

    Args:
        df: the degrees of freedom. The fewer, the stronger the dependence in the tail.
        tau: the nugget's standard deviation; 0 gives the smooth process.
    """

    arg_constraints = {"df": constraints.positive, "tau": constraints.nonnegative}
    reparametrized_params = ["df", "tau"]
    df: Array

    def __init__(
        self, df: ArrayLike, tau: ArrayLike = 0.0, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(df=df, tau=tau, validate_args=validate_args)

    def radial(self) -> Distribution:
        return _Radius(self.df)

    def radial_tail(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.df), self.df
