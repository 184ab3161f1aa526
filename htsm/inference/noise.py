"""Random numbers within one iteration, from SplitMix64 (Steele, Lea and Flood, 2014).

Each iteration takes a fresh 64-bit seed from JAX's generator. JAX's own draws compile to a
loop each on a CPU, and an iteration needs dozens; this hash fuses into the code that uses it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfinv

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(state: Array) -> Array:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def seed_from(key: Array) -> Array:
    return jax.random.bits(key, (), jnp.uint64)


def child(seed: Array, index: Any) -> Array:
    """An independent seed for each index. Draw from a seed or take its children, not both."""
    return _mix(seed + _GOLDEN * (jnp.asarray(index).astype(jnp.uint64) + np.uint64(1)))


def split(seed: Array, count: int = 2) -> list[Array]:
    return [child(seed, index) for index in range(count)]


def uniform(seed: Array, shape: tuple[int, ...] = ()) -> Array:
    """Strictly between 0 and 1."""
    bits = child(seed, jnp.arange(math.prod(shape)).reshape(shape))
    return ((bits >> 12).astype(jnp.int64).astype(float) + 0.5) * 2.0**-52


def normal(seed: Array, shape: tuple[int, ...] = ()) -> Array:
    return math.sqrt(2) * erfinv(2 * uniform(seed, shape) - 1)
