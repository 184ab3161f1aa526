"""Products in the forms that XLA runs fastest on a CPU. Each gives what `@` would."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

once = jax.lax.optimization_barrier  # or else each use of a value repeats the work behind it


def product(left: Array, right: Array) -> Array:
    """Of two matrices, kept apart from the work around it, which would slow it several times.

    In 32 bits a GPU would use TF32. Its 11 bits are too few where the terms of a smooth field
    cancel, and the force would then steer a trajectory to its rejection.
    """
    return once(jnp.matmul(once(left), once(right), precision="highest"))


@jax.custom_vjp
def combined(shares: Array, arrays: Array) -> Array:
    """The sum of each share times its array. It has a gradient in the shares alone."""
    return sum((a * b for a, b in zip(shares, arrays, strict=True)), jnp.zeros_like(arrays.sum(0)))


def _shares_gradient(arrays: Array, gradient: Array) -> tuple[Array, Any]:
    rows = arrays.reshape(len(arrays), gradient.size)
    return jnp.matmul(rows, once(gradient.ravel()), precision="highest"), None


combined.defvjp(lambda shares, arrays: (combined(shares, arrays), arrays), _shares_gradient)
