"""Joint tails at two sites, with full relative accuracy far out: normal, then Huser-Wadsworth."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtri
from scipy import special

from htsm.special import exprel, log_normal_cdf, log_normal_pdf, logrel, normal_cdf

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


def _score(v: Array) -> Array:
    return -ndtri(jnp.exp(-jnp.clip(v, 1e-15, 690.0)))


def smooth_joint_sf(high: Array, low: Array, index: Array, correlation: Array) -> Array:
    """P(log R + V1 > high, log R + V2 > low), for high >= low >= 0.

    On the log scale the smooth Huser-Wadsworth process is log R + V, where log R is exponential
    with rate `index` and V = -log(1 - Phi(Z)) is standard exponential.

    With gap = high - low, that is P(log R + W > low) for W = min(V1 - gap, V2), whose density
    is known. The integral over W is split where it has kinks: at 0 and at `low`.
    """
    gap = high - low
    spread = jnp.sqrt(jnp.maximum(1 - correlation**2, 1e-16))

    def tilted_density(w: Array) -> Array:
        """exp(w) times the density of W, for w > 0."""
        first, second = _score(w + gap[..., None]), _score(w)
        second_binds = normal_cdf((correlation * second - first) / spread)
        first_binds = normal_cdf((correlation * first - second) / spread)
        return second_binds + jnp.exp(-gap[..., None]) * first_binds

    rate = jnp.abs(1 - index)
    negative = gap * exprel(-rate * gap) * jnp.exp(-index * low - jnp.minimum(index, 1) * gap)

    # Between 0 and `low` the mass gathers at one end, at a rate between these bounds.
    nodes, weights = unit_rule(18, 4.2)
    lean = 0.7 * (jnp.clip(index, 1, 2 / jnp.maximum(1 + correlation, 1e-3)) - index)
    fall = -jnp.abs(lean) * low[..., None]
    mass = exprel(fall)
    share = nodes * mass * logrel(nodes * jnp.expm1(fall))
    w = low[..., None] * jnp.where(lean > 0, share, 1 - share)
    decay = jnp.exp(-w - index * (low[..., None] - w) - fall * share)
    middle = low * ((mass * decay * tilted_density(w)) @ weights)

    nodes, weights = unit_rule(14, 3.7)
    above = jnp.exp(-low) * (tilted_density(low[..., None] - np.log(nodes)) @ weights)
    return negative + middle + above


def limiting_chi(index: Array, correlation: Array) -> Array:
    """(1 - index) E[min(g(Z1), g(Z2))^index] for an index below 1, and otherwise 0."""
    t, step = np.linspace(-2.9, 10.0, 260, retstep=True)
    z = np.sinh(t)
    dependent = index < 1
    index = jnp.where(dependent, index, 0.5)
    log_terms = log_normal_pdf(z) - index * log_normal_cdf(-z)
    log_terms += log_normal_cdf(-contrast(correlation) * z)
    chi = 2 * (1 - index) * (jnp.exp(log_terms) @ (step * np.cosh(t)))
    return jnp.where(correlation == 1, 1.0, jnp.where(dependent, chi, 0.0))
