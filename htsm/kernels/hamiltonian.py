"""Hamiltonian trajectories of the latents and of the parameters outside the correlation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.kernels import noise
from htsm.kernels.metric import Metric, Point
from htsm.kernels.metropolis import acceptance, choose, gain
from htsm.model.parameters import Parameters

_TARGET = 0.75  # the acceptance rate
_LENGTH = 3.0  # of a trajectory, in conditional standard deviations
_MOST_STEPS = 64


class Visited(NamedTuple):
    """A point, as its change from the start, with what the density gave there."""

    change: Point
    density: Array
    gradient: Point
    extra: Any


def _kinetic(momentum: Point, model: Parameters) -> Array:
    latents = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(momentum.latents))
    return 0.5 * model.total(latents + jnp.sum(momentum.parameters**2) / model.shares)


def _momentum(seed: Array, like: Point, model: Parameters) -> Point:
    common, own = noise.split(seed)
    own, (leaves, structure) = noise.child(own, model.share_index()), jax.tree.flatten(like.latents)
    latents = [noise.normal(noise.child(own, k), leaf.shape) for k, leaf in enumerate(leaves)]
    return Point(
        noise.normal(common, like.parameters.shape), jax.tree.unflatten(structure, latents)
    )


def _add(first: Point, scale: Any, second: Point) -> Point:
    return jax.tree.map(lambda a, b: a + scale * b, first, second)


def move(
    seed: Array,
    log_density: Callable[[Point], tuple[Array, Any]],
    start: Point,
    metric: Metric,
    count: Array,
    adapting: Array,
    model: Parameters,
) -> tuple[Any, Metric, dict[str, Array]]:
    """Run a trajectory from `start`. Returns the density's by-product at its end.

    `log_density` is this device's share, and `model` adds the shares up.

    The gradient is most of the compiled code, so it appears once: the metric's probes, the
    evaluation at the start and the trajectory are all passes through the same loop.
    """
    origin = jax.tree.map(jnp.zeros_like, start)
    whiten, colour = metric.scalings()

    def visit(change: Point) -> Visited:
        def displaced(change: Point) -> tuple[Array, Any]:
            return log_density(_add(start, 1.0, metric.with_response(change)))

        (density, extra), gradient = jax.value_and_grad(displaced, has_aux=True)(change)
        density, slope = model.total((density, gradient.parameters))
        return Visited(change, density, gradient._replace(parameters=slope), extra)

    def one_pass(index: Array, carry: Any) -> Any:
        """Pass 0 is the trajectory, pass -1 evaluates the start, and those before are probes."""
        current, probes, _, _ = carry
        length_seed, step_seed, accept_seed, momentum_seed = noise.split(
            noise.child(seed, index), 4
        )
        step = jnp.exp(metric.log_step) * (0.7 + 0.45 * noise.uniform(step_seed))
        length = _LENGTH * (0.7 + 0.6 * noise.uniform(length_seed))
        steps = jnp.ceil(jnp.minimum(length / jnp.exp(metric.log_step), _MOST_STEPS)).astype(int)
        momentum = _momentum(momentum_seed, origin, model)
        moving = index >= 0
        step, steps = jnp.where(moving, step, 0.0), jnp.where(moving, steps, 1)
        probe = index + metric.probe_count + 1
        first = current._replace(change=choose(moving, current.change, metric.probe(probe, origin)))

        def leap(_: Array, carry: Any) -> Any:
            here, momentum = carry
            here = visit(_add(here.change, step, colour(momentum)))
            return here, _add(momentum, step, whiten(here.gradient))

        pushed = _add(momentum, 0.5 * step, whiten(current.gradient))
        last, pushed = jax.lax.fori_loop(0, steps, leap, (first, pushed))
        end_momentum = _add(pushed, -0.5 * step, whiten(last.gradient))
        surplus = last.density - _kinetic(end_momentum, model)
        surplus -= current.density - _kinetic(momentum, model)
        probability = jnp.where(moving, acceptance(surplus), 0.0)
        accepted = (index == -1) | (noise.uniform(accept_seed) < probability)
        probes = jax.tree.map(lambda p, g: p.at[probe].set(g, mode="drop"), probes, last.gradient)
        return choose(accepted, last, current), probes, probability, steps

    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(visit, origin))
    probes = jax.tree.map(lambda a: jnp.zeros((metric.probe_count + 1, *a.shape)), origin)
    end, probes, rate, leaps = jax.lax.fori_loop(
        jnp.where(adapting, -1 - metric.probe_count, -1),
        1,
        one_pass,
        (blank, probes, jnp.zeros(()), jnp.zeros((), int)),
    )

    def learn() -> Metric:
        log_step = jnp.minimum(metric.log_step + 0.4 * gain(count) * (rate - _TARGET), 0.0)
        return metric.learn(probes, count, model.total)._replace(log_step=log_step)

    info = {"acceptance_rate": rate, "n_steps": leaps, "step_size": jnp.exp(metric.log_step)}
    metric = jax.lax.cond(adapting, learn, lambda: metric)
    return end.extra, metric, info
