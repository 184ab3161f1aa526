"""A smooth coordinate for a quantity that presses against a steep, moving bound.

A censored reading is a soft upper bound: its likelihood, Phi(-steepness * offset), is close to a
logistic curve. Its integral is then a softplus, and the coordinate spreads that mass out over a
gentler bound of width `span`:

    width * softplus(-offset / width) = span * softplus(-distance / span)

Far below the bound the coordinate is the offset itself. Near it, the density hardly depends on
the steepness, so the nugget can move freely. Nothing is cut off beyond the bound, and a
steepness of zero gives the identity.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.special import log, softplus, split_depth

LOGISTIC = 1.6  # Phi(x) is close to the logistic function of this multiple of x
_FARTHEST = 600.0  # a site with a very close neighbour has so short a span that it is often beyond


def _width(steepness: Any, span: Any) -> Array:
    return span / jnp.hypot(1.0, LOGISTIC * steepness * span)


@jax.custom_jvp
def _rescale(value: Array, old: Array, new: Array) -> tuple[Array, Array]:
    """The result with new * softplus(-result / new) = old * softplus(-value / old); its slope."""
    depth, beyond = split_depth(-value / old, _FARTHEST)
    gap, rising = softplus(depth)
    falling = -jnp.expm1(-gap * old / new)
    return -gap * old - new * (log(falling) + beyond), rising / falling


@_rescale.defjvp
def _rescale_jvp(primals: Any, tangents: Any) -> Any:
    (value, old, new), (d_value, d_old, d_new) = primals, tangents
    depth, beyond = split_depth(-value / old, _FARTHEST)
    gap, rising = softplus(depth)
    ratio = gap * old / new
    falling = -jnp.expm1(-ratio)
    log_falling, odds = log(falling) + beyond, (1 - falling) / falling
    d_scaled = (value * d_old / old - d_value) / old
    d_gap = gap * d_old + old * rising * d_scaled
    d_result = -d_gap / falling + (odds * ratio - log_falling) * d_new
    d_log_slope = (1 - rising) * d_scaled - odds / new * d_gap + odds * ratio / new * d_new
    slope = rising / falling
    return (-gap * old - new * log_falling, slope), (d_result, slope * d_log_slope)


def offset_from_bound(distance: Array, steepness: Any, span: Any) -> tuple[Array, Array]:
    """The offset at this coordinate, and its derivative in it."""
    return _rescale(distance, jnp.asarray(span), _width(steepness, span))


def distance_from_bound(offset: Array, steepness: Any, span: Any) -> Array:
    """The inverse of `offset_from_bound`."""
    return _rescale(offset, _width(steepness, span), jnp.asarray(span))[0]
