"""What the summaries are built from. They are single precision."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def ones(condition: Array) -> Array:
    return condition.astype(jnp.float32)


def hats(x: Array, knots: Any, weight: Array) -> list[Array]:
    """Shares of the weight that are linear between the knots."""
    ramps = [jnp.clip((x - a) / (b - a), 0, 1) for a, b in pairwise(np.float32(knots).ravel())]
    return [weight * (a - b) for a, b in pairwise([jnp.ones_like(x), *ramps, jnp.zeros_like(x)])]


def sums(weights: Any, values: Sequence[Any]) -> Array:
    """(weights, values)."""
    a, b = (jnp.asarray(x).reshape(len(x), -1) for x in (weights, values))
    return jnp.matmul(a, b.T, precision="highest")


def of_pairs(own: Array, other: Array) -> list[Array]:
    """Whether both exceed, their difference if so, and the lower of the two."""
    both = ones(other > 0)
    return [both, both * jnp.abs(other - own), jnp.minimum(other, own)]
