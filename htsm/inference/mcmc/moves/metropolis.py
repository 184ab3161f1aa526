"""Metropolis steps, and the log-adaptive rule that tunes them during warm-up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.inference import noise

C0, C1 = 10.0, 0.8  # the paper's attenuation constants


def gain(count: Any) -> Array:
    """How far the log of a proposal's scale moves for each unit of surplus acceptance."""
    return jnp.minimum(1.0, C0 / (jnp.asarray(count) + 1.0) ** C1)


def acceptance(log_ratio: Array) -> Array:
    """The probability of accepting. A ratio that is not finite is a rejection."""
    return jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)


def choose(accepted: Array, proposed: Any, current: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current)


class Walk(NamedTuple):
    """A Gaussian proposal for a block of parameters: step = factor @ standard normals.

    The log-adaptive rule is applied along the direction just tried. So the factor learns the
    shape of the block's conditional law, which can be far narrower than its posterior.
    """

    factor: Array
    count: Array  # type: ignore[assignment]
    rate: Array

    @classmethod
    def start(cls, size: int) -> "Walk":
        return cls(0.1 * jnp.eye(size), jnp.zeros(()), jnp.zeros(()))

    def adapted(self, direction: Array, probability: Array, adapting: Array) -> "Walk":
        target = 0.234 + 0.2 / len(direction)
        growth = jnp.expm1(gain(self.count / len(direction)) * (probability - target))
        change = growth * jnp.outer(self.factor @ direction, direction) / (direction @ direction)
        rate = self.rate + 0.02 * (probability - self.rate)
        return Walk(jnp.where(adapting, self.factor + change, self.factor), self.count + 1, rate)


def walk(
    seed: Array,
    log_density: Callable[[Array], tuple[Array, Any]],
    vector: Array,
    proposal: Walk,
    block: Any,
    steps: Any,
    adapting: Array,
) -> tuple[Array, Any, Walk]:
    """Random-walk steps on `vector[block]`; returns it with the density's by-product.

    The density at the start is found by a first step of length zero, so that it is compiled once.
    """

    def step(index: Array, carry: Any) -> Any:
        vector, (density, extra), proposal = carry
        step_seed, accept_seed = noise.split(noise.child(seed, index + 1))
        direction, first = noise.normal(step_seed, (len(block),)), index < 0
        moved = vector.at[block].add(jnp.where(first, 0.0, proposal.factor @ direction))
        found = log_density(moved)
        probability = acceptance(found[0] - density)
        accepted = first | (noise.uniform(accept_seed) < probability)
        proposal = choose(first, proposal, proposal.adapted(direction, probability, adapting))
        return *choose(accepted, (moved, found), (vector, (density, extra))), proposal

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(log_density, vector))
    vector, (_, extra), proposal = jax.lax.fori_loop(-1, steps, step, (vector, blank, proposal))
    return vector, extra, proposal


def walk_each(
    seed: Array, log_density: Callable[[Array], Array], values: Array, scale: Array, steps: int
) -> tuple[Array, Array]:
    """Random-walk steps of values that are independent, and the mean acceptance of each."""

    def step(index: Array, carry: Any) -> Any:
        """Step -1 has no length, and finds the density at the start."""
        (values, density), rate = carry
        step_seed, accept_seed = noise.split(noise.child(seed, index + 1))
        moved = values + (index >= 0) * scale * noise.normal(step_seed, scale.shape)
        found = log_density(moved)
        probability = acceptance(found - density)
        accepted = (index < 0) | (noise.uniform(accept_seed, scale.shape) < probability)
        return choose(accepted, (moved, found), carry[0]), rate + probability

    start = (values, jnp.full_like(scale, jnp.nan)), jnp.zeros_like(scale)
    (values, _), rate = jax.lax.fori_loop(-1, steps, step, start)
    return values, rate / steps
