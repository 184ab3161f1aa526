"""An exceedance's anchored coordinate, where the link is exponential.

Its likelihood is normal in exp(offset), so it levels off far below the anchor, where the nugget
alone explains the reading. A cell there is held only by its neighbours. With

    offset = narrowed / skew * log(softplus(K (1 + skew v)) / softplus(K)),    K = TAIL / narrowed,

v is the nugget's residual near the anchor, and the offset falls by TAIL for each unit of v far
below it. So v stays nearer to standard normal as the nugget grows, and holds it back less.
"""

import jax.numpy as jnp
from jax import Array

from htsm.special import log, log1p, split_depth

# Any positive values are valid. With these the nugget's score varies little on the ozone example.
TAIL = 1.45
SKEW = 1.55  # as a multiple of the likelihood's own
BEND = 0.7  # likewise; it takes the place of the link's `bend`


def logs(level: Array, change: Array) -> tuple[Array, Array, Array]:
    """At y = level + change: log(softplus(y) / softplus(level)), and the first derivative of
    log softplus(y) and that of its log. A change far smaller than the level keeps its digits."""
    y, beyond = split_depth(level + change, 30.0)
    small, least = jnp.exp(-jnp.abs(y)), log1p(jnp.exp(-level))
    rest, rising = log1p(small), jnp.where(y > 0, 1.0, small) / (1 + small)
    softplus = jnp.maximum(y, 0.0) + rest
    near = log1p(jnp.where(y > 0, change + rest - least, 0.0) / (level + least))
    far = log(softplus / (level + least)) + beyond
    return jnp.where(y > 0, near, far), rising / softplus, 1 - rising - rising / softplus


def by_level(level: Array, change: Array, slope: Array) -> Array:
    """The derivative of that log ratio as both are scaled. It vanishes for a sharp likelihood,
    whose force would magnify its rounding."""
    least = jnp.exp(-level)
    found = slope * (level + change) - level / ((1 + least) * (level + log1p(least)))
    return jnp.where(jnp.minimum(level, level + change) > 15, 0.0, found)


def offset_at(value: Array, narrowed: Array, skew: Array) -> tuple[Array, Array]:
    """The offset, and its derivative in the value."""
    level = TAIL / narrowed
    ratio, slope, _ = logs(level, level * skew * value)
    return narrowed / skew * ratio, TAIL * slope


def value_at(offset: Array, narrowed: Array, skew: Array) -> Array:
    level, ratio = TAIL / narrowed, offset * skew / narrowed
    least, (within, beyond) = log1p(jnp.exp(-level)), split_depth(ratio, 600.0)
    softplus = (level + least) * jnp.exp(within)
    change = (level + least) * jnp.expm1(ratio) + least + log(-jnp.expm1(-softplus)) + beyond
    return change / (level * skew)
