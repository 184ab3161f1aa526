"""Joint tails of two standard normal variables, with full relative accuracy far out."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from scipy import special

_STEP = 0.5
_T = np.arange(-2.5, 11.1, _STEP)
_OFFSETS = np.exp(_T - np.exp(-_T))
_SPACING = _STEP * _OFFSETS * (1 + np.exp(-_T))


def unit_rule(count: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1) that crowd at both ends: even steps in the normal score."""
    scores = np.linspace(-reach, reach, count)
    weights = np.exp(-0.5 * scores**2)
    return special.ndtr(scores), weights / weights.sum()


def contrast(correlation: Array) -> Array:
    """sd(Z1 - Z2) / sd(Z1 + Z2)."""
    return jnp.sqrt(jnp.maximum(1 - correlation, 1e-30) / jnp.maximum(1 + correlation, 1e-30))


def log_both_exceed(level: Array, correlation: Array) -> Array:
    """log P(Z1 > level, Z2 > level), for a level of at least 0.

    It is the integral of exp(-level^2 (1 + a^2) / 2) / (pi (1 + a^2)) over a above the pair's
    `contrast`. The integrand is positive, so nothing cancels.
    """
    level, start = level[..., None], contrast(correlation)[..., None]
    width = 1 / (1 / (1 + start) + level * (1 + level * start))
    spread = 1 + jnp.square(start + width * _OFFSETS)
    return logsumexp(-0.5 * level**2 * spread, b=width * _SPACING / (np.pi * spread), axis=-1)


def power_law_chi(index: Array, correlation: Array) -> Array:
    """The limit of chi for R * Z, where the tail of R falls as a power with this index.

    It equals 2 T(-sqrt(index + 1) contrast), for Student's T with index + 1 degrees of freedom.
    That is a ratio of integrals of cos^index, which JAX can differentiate in the index.
    """
    nodes, weights = unit_rule(128, 7.0)

    def beyond(angle: Array | float) -> Array:
        span = np.pi / 2 - angle
        return span * (jnp.exp(index * jnp.log(jnp.sin(span * nodes))) @ weights)

    return beyond(jnp.minimum(jnp.arctan(contrast(correlation)), np.pi / 2 - 1e-15)) / beyond(0.0)
