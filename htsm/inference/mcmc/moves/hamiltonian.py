"""Hamiltonian trajectories of the latents and of the parameters outside the correlation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.inference.mcmc import noise
from htsm.inference.mcmc.force import single, tangent_density
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.metric import Metric, NuggetScale, Point
from htsm.inference.mcmc.metropolis import acceptance, choose, gain
from htsm.inference.mcmc.moves.walks import SETTLING, given_correlation
from htsm.margins.peaks import Peaks
from htsm.model.coordinates import Latents, to_anchored
from htsm.model.heights import Heights
from htsm.model.parameters import Parameters

_TARGET = 0.75  # the acceptance rate
# Of a trajectory, in conditional standard deviations. Where the nugget's posterior is many times
# wider than its conditional law, only long ones cross it; elsewhere they come back to their start.
_SHORTEST, _LONGEST = 2.0, 8.0
_MOST_STEPS = 64


def _kinetic(momentum: Point, model: Parameters) -> Array:
    latents = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(momentum.latents))
    return 0.5 * (latents + jnp.sum(momentum.parameters**2) / model.shares)


def _momentum(seed: Array, like: Point, model: Parameters) -> Point:
    common, own = noise.split(seed)
    own, (leaves, structure) = noise.child(own, model.share_index()), jax.tree.flatten(like.latents)
    latents = [noise.normal(noise.child(own, k), leaf.shape) for k, leaf in enumerate(leaves)]
    return Point(
        noise.normal(common, like.parameters.shape), jax.tree.unflatten(structure, latents)
    )


def _add(first: Point, scale: Any, second: Point) -> Point:
    return jax.tree.map(lambda a, b: a + scale * b, first, second)


def _trajectory(
    seed: Array,
    log_density: Callable[[Point], tuple[Array, Any]],
    guide: Callable[[Point], Array],
    start: Point,
    metric: Metric,
    target: Target,
) -> tuple[Any, Metric, dict[str, Array]]:
    """Follow the gradient of `guide` from `start`, and accept the end by `log_density`.

    Returns the density's by-product. Both are this device's share, and `model` adds shares up.

    They are most of the compiled code, so each appears once: the metric's probes, the force at
    the start and the leapfrogs are all passes through the same loop.
    """
    model, _, count, adapting = target
    length_seed, step_seed, accept_seed, momentum_seed = noise.split(seed, 4)
    origin, (whiten, colour) = jax.tree.map(jnp.zeros_like, start), metric.scalings()
    step = jnp.exp(metric.log_step) * (0.7 + 0.45 * noise.uniform(step_seed))
    length = _SHORTEST + (_LONGEST - _SHORTEST) * noise.uniform(length_seed)
    steps = jnp.ceil(jnp.minimum(length / jnp.exp(metric.log_step), _MOST_STEPS)).astype(int)

    def displaced(change: Point) -> Point:
        return _add(start, 1.0, metric.with_response(change))

    def leap(index: Array, carry: Any) -> Any:
        """Pass 0 is at the start, and those before it are probes."""
        change, momentum, probes = carry
        probe = index + metric.probe_count
        change = choose(
            index > 0, _add(change, step, colour(momentum)), metric.probe(probe, origin)
        )
        force = jax.grad(lambda change: guide(displaced(change)))(change)
        force = force._replace(parameters=model.total(force.parameters))
        kick = step * jnp.where((index == 0) | (index == steps), 0.5, 1.0)
        momentum = choose(index < 0, momentum, _add(momentum, kick, whiten(force)))
        # Leapfrogs share a spare last row.
        probes = jax.tree.map(
            lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, probe, 0),
            probes,
            force,
        )
        return change, momentum, probes

    momentum = _momentum(momentum_seed, origin, model)
    probes = jax.tree.map(lambda a: jnp.zeros((metric.probe_count + 2, *a.shape)), origin)
    change, end_momentum, probes = jax.lax.fori_loop(
        jnp.where(adapting, -metric.probe_count, 0), steps + 1, leap, (origin, momentum, probes)
    )
    ends = jax.tree.map(lambda *pair: jnp.stack(pair), start, displaced(change))
    densities, extras = jax.lax.map(log_density, ends)
    surplus = model.total(
        densities[1] - densities[0] + _kinetic(momentum, model) - _kinetic(end_momentum, model)
    )
    rate = acceptance(surplus)
    end = (noise.uniform(accept_seed) < rate).astype(int)

    def learn() -> Metric:
        log_step = jnp.minimum(metric.log_step + 0.4 * gain(count) * (rate - _TARGET), 0.0)
        learnt = metric.learn(jax.tree.map(lambda rows: rows[:-1], probes), count, model.total)
        return learnt._replace(log_step=log_step)

    info = {"acceptance_rate": rate, "n_steps": steps, "step_size": jnp.exp(metric.log_step)}
    metric = jax.lax.cond(adapting, learn, lambda: metric)
    return jax.tree.map(lambda pair: pair[end], extras), metric, info


def _warps(parameters: Parameters) -> int:
    """The heights' common stretch and, unless the model states their rate, their common shift."""
    return parameters.ranked * (2 - parameters.states_rate)


def _warped(peaks: Peaks, heights: Heights, change: Array) -> tuple[Heights, Array]:
    """With changes in the log of the heights' spread about their mean threshold, and in that mean;
    and the log of the Jacobian."""
    log_stretch, shift = change[0], change[1:].sum()
    pivot = jnp.average(heights.thresholds, weights=peaks.ranked)
    stretched = peaks.ranked.sum() - len(change[1:])
    return heights.warped(peaks, pivot, shift, log_stretch), stretched * log_stretch


class Geometry(NamedTuple):
    """`knee` is that of `NuggetScale`."""

    metric: Metric
    knee: Array


class Hamiltonian(Move):
    """One trajectory in anchored coordinates, of a random length. It leaves invariant the law of
    all that it moves, given the correlation and the fractions of rounded readings.

    Under the rank likelihood it also shifts and stretches all the heights together: the data hardly
    fix either, and the mixture is tied to both.
    """

    name, waits = "hamiltonian", SETTLING

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Geometry:
        metric = Metric.start(len(parameters.cells_only) + _warps(parameters), (sites, replicates))
        return Geometry(metric, jnp.full((), 0.3, float))

    def step(self, seed: Array, target: Target, state: State, tuning: Geometry) -> Moved:
        parameters, layout, *_ = target
        block = parameters.cells_only
        parts = target.parts(state)
        precision = target.precision(state)
        deviation, times = precision.deviation, single(precision).times
        anchored = to_anchored(parts, layout, state.latents, deviation)
        scale = NuggetScale.of(parameters, tuning.knee)

        def unpacked(point: Point) -> tuple[Array, Latents, Array]:
            values, log_jacobian = scale.backward(point.parameters[: len(block)])
            readings = anchored.readings
            if parameters.ranked:
                readings, log_slope = _warped(parts.peaks, readings, point.parameters[len(block) :])
                log_jacobian += log_slope
            latents = point.latents._replace(readings=readings)
            return state.vector.at[block].set(values), latents, log_jacobian / parameters.shares

        def density(point: Point) -> tuple[Array, tuple[Array, Latents]]:
            vector, latents, log_jacobian = unpacked(point)
            found, stored = given_correlation(target, precision, vector, latents)
            return found + log_jacobian, (vector, stored)

        def guide(point: Point) -> Array:
            if not parts.mixture.link.hand_derived_force:
                return density(point)[0]
            vector, latents, log_jacobian = unpacked(point)
            log_prior, moved, _ = parameters(vector)
            return (
                log_prior + log_jacobian + tangent_density(moved, layout, latents, deviation, times)
            )

        # Fractions stay: where a whole replicate shares one reading, they are too stiff to move.
        values = jnp.pad(scale.forward(state.vector[block]), (0, _warps(parameters)))
        start = Point(values, anchored._replace(readings=None))
        (vector, latents), metric, info = _trajectory(
            seed, density, guide, start, tuning.metric, target
        )
        knee = scale.adapted(metric.curvature, 0.1 * target.pace)
        return State(vector, latents, precision), Geometry(metric, knee), info
