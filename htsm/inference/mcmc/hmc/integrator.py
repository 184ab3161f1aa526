"""A Hamiltonian trajectory, by the three-stage splitting of Blanes, Casas and Sanz-Serna (2014).

Among thousands of nearly normal coordinates, it loses far less energy for each evaluation of the
force than leapfrog does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.inference import noise
from htsm.inference.mcmc.hmc.metric import Metric, Point, Scaling
from htsm.inference.mcmc.kernel import Target
from htsm.inference.mcmc.moves.metropolis import choose
from htsm.model.parameters import Parameters

_KICK, _DRIFT = 0.11888010966548, 0.29619504261126
# In steps, each of which is a stage.
_KICKS = 3 * np.array([2 * _KICK, 0.5 - _KICK, 0.5 - _KICK])
_DRIFTS = 3 * np.array([_DRIFT, _DRIFT, 1 - 2 * _DRIFT])  # before those kicks
# Of a trajectory, in conditional standard deviations. Where the nugget's posterior is many times
# wider than its conditional law, only long ones cross it; elsewhere they come back to their start.
_SHORTEST, _LONGEST = 3.0, 9.0
_MOST_STEPS = 63


def _kinetic(momentum: Point, model: Parameters) -> Array:
    def squares(*trees: Any) -> Any:
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(trees))

    common = squares(momentum.parameters, momentum.levels)
    return 0.5 * (squares(momentum.latents) + common / model.shares)


def _momentum(seed: Array, like: Point, model: Parameters) -> Point:
    common, own, stations = noise.split(seed, 3)
    own, (leaves, structure) = noise.child(own, model.share_index()), jax.tree.flatten(like.latents)
    latents = [noise.normal(noise.child(own, k), leaf.shape) for k, leaf in enumerate(leaves)]
    return Point(
        noise.normal(common, like.parameters.shape),
        jax.tree.unflatten(structure, latents),
        jax.tree.map(lambda levels: noise.normal(stations, levels.shape), like.levels),
    )


def _add(first: Point, scale: Array | float, second: Point) -> Point:
    return jax.tree.map(lambda a, b: a + scale * b, first, second)


class Landing(NamedTuple):
    """The end, this device's share of the kinetic energy lost, and the force at the probes."""

    end: Point
    slowing: Array
    probes: Point


class Launch(NamedTuple):
    start: Point
    momentum: Point
    scaling: Scaling
    step: Array
    steps: Array

    @classmethod
    def drawn(
        cls, seed: Array, start: Point, scaling: Scaling, log_step: Array, target: Target
    ) -> "Launch":
        length_seed, step_seed, momentum_seed = noise.split(seed, 3)
        step = jnp.exp(log_step)
        length = _SHORTEST + (_LONGEST - _SHORTEST) * noise.uniform(length_seed)
        return cls(
            start,
            _momentum(momentum_seed, start, target.parameters),
            scaling,
            step * (0.7 + 0.45 * noise.uniform(step_seed)),
            3 * jnp.ceil(jnp.minimum(length / step, _MOST_STEPS) / 3).astype(int),
        )

    def follow(self, guide: Callable[[Point], Array], metric: Metric, target: Target) -> Landing:
        """Follow the gradient of `guide`, which is this device's share.

        That is most of the compiled code, so it appears once: the metric's probes, the force at
        the start and the steps are all passes through the same loop.
        """
        model, origin = target.parameters, jax.tree.map(jnp.zeros_like, self.start)

        def displaced(change: Point) -> Point:
            return _add(self.start, 1.0, metric.with_response(change))

        def one(index: Array, carry: tuple[Point, Point, Point]) -> tuple[Point, Point, Point]:
            """Pass 0 is at the start, and those before it are probes."""
            change, momentum, probes = carry
            drift, kick = self.step * jnp.array([_DRIFTS, _KICKS])[:, index % 3]
            probe, velocity = index + metric.probe_count, self.scaling.velocity(momentum)
            change = choose(index > 0, _add(change, drift, velocity), metric.probe(probe, origin))
            force = jax.grad(lambda change: guide(displaced(change)))(change)
            force = model.total(force._replace(latents=None))._replace(latents=force.latents)
            kick *= jnp.where((index == 0) | (index == self.steps), 0.5, 1.0)
            momentum = choose(index < 0, momentum, _add(momentum, kick, self.scaling.pull(force)))
            # The steps share a spare last row.
            probes = jax.tree.map(
                lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, probe, 0),
                probes,
                force,
            )
            return change, momentum, probes

        probes = jax.tree.map(lambda a: jnp.zeros((metric.probe_count + 2, *a.shape)), origin)
        first = jnp.where(target.adapting, -metric.probe_count, 0)
        change, momentum, probes = jax.lax.fori_loop(
            first, self.steps + 1, one, (origin, self.momentum, probes)
        )
        slowing = _kinetic(self.momentum, model) - _kinetic(momentum, model)
        return Landing(displaced(change), slowing, jax.tree.map(lambda rows: rows[:-1], probes))
