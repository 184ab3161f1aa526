"""Integrals over log R, for any law of R that has a density.

With a large nugget the integrands have two modes, one where R is typical and one where R
explains the whole value, so nodes centred on a mode fail. Instead a few coarse scans close in
on the window that holds all the mass, and the trapezoid rule covers it. That rule converges
geometrically for a smooth integrand that dies away at both ends.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from scipy import special

from htsm.errors import InputError

_SMALLEST_LOG_RADIUS = -40.0


def lower_bound(radial: Distribution) -> Array:
    support: Any = radial.support
    if not hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        raise InputError(
            f"radial() returned a distribution on {support}. Return one on (0, inf) or [1, inf)."
        )
    return jnp.asarray(support.lower_bound, float)


def log_density(radial: Distribution, log_radius: Array) -> Array:
    """The log density of log R."""
    return radial.log_prob(jnp.exp(log_radius)) + log_radius


def window(
    radial: Distribution,
    matters: Callable[[Array, Array, Array], Array],
    highest: ArrayLike,
    slacks: tuple[float, ...],
    points: int,
) -> tuple[Array, Array]:
    """The interval of log R, below `highest`, outside which nothing matters.

    `matters(log_radius, log_density, slack)` marks the points of one scan. There is a scan for
    each of `slacks`: the first ones keep more, since they can step over a narrow mode.
    """

    def scan(ends: Array, slack: Array) -> tuple[Array, None]:
        step = (ends[1] - ends[0]) / (points - 1)
        index = np.arange(points, dtype=float)
        log_radius = ends[0] + step * index
        density = jax.lax.stop_gradient(log_density(radial, log_radius))
        kept = matters(log_radius, jnp.where(jnp.isnan(density), -jnp.inf, density), slack)
        first, last = jnp.where(kept, np.stack([1 - index, index + 1]), -np.inf).max(axis=1)
        return ends[0] + step * jnp.clip(jnp.array([-first, last]), 0, points - 1), None

    lowest = jnp.maximum(jnp.log(lower_bound(radial)) + 1e-14, _SMALLEST_LOG_RADIUS)
    start = jax.lax.stop_gradient(jnp.array([lowest, highest]))
    (low, high), _ = jax.lax.scan(scan, start, jnp.array(slacks, float))
    return low, high


@cache
def _patterns(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1] and log weights: even ones, and ones that crowd doubly exponentially at 0."""
    even = np.stack([np.linspace(0, 1, count), np.full(count, -np.log(count - 1))])
    t, step = np.linspace(-2.9, 45.0, count, retstep=True)
    bent = t - np.exp(-t)
    nodes, weights = np.logaddexp(0, bent), step * special.expit(bent) * (1 + np.exp(-t))
    return even, np.stack([nodes / nodes[-1], np.log(weights / nodes[-1])])


def rule(radial: Distribution, low: Array, high: Array, count: int) -> tuple[Array, Array, Array]:
    """Nodes in log R, the log density there, and the log probability that each stands for."""
    even, crowded = _patterns(count)
    nodes, log_spacing = jnp.where(lower_bound(radial) > 0, crowded, even)
    log_radius = low + (high - low) * nodes
    density = log_density(radial, log_radius)
    # The last node takes the mass beyond it, as if the density went on falling geometrically.
    fall = jnp.minimum(density[-1] - density[-2], -1e-9)
    beyond = jnp.where(np.arange(count) == count - 1, -jnp.log(-jnp.expm1(fall)), 0.0)
    return log_radius, density, density + log_spacing + jnp.log(high - low) + beyond


def whole_law(radial: Distribution, highest: float, count: int) -> tuple[Array, Array]:
    """Increasing radii, with a log below `highest`, and their probabilities."""
    ends = window(radial, lambda _, found, __: found > found.max() - 36, highest, (0.0,) * 4, 64)
    log_radius, _, log_weights = rule(radial, *ends, count)
    return jnp.exp(log_radius), jax.nn.softmax(log_weights)
