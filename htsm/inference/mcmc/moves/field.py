"""The move of the Gaussian field and its correlation."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Field
from htsm.inference import noise
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.moves import truncation
from htsm.inference.mcmc.moves.metropolis import Walk
from htsm.inference.mcmc.moves.ordered import Complete
from htsm.inference.mcmc.moves.reflection import reflect
from htsm.inference.mcmc.moves.truncation import Truncation
from htsm.model.coordinates.anchored import Frame
from htsm.model.parameters import Parameters

_SWEEPS = 24  # of overrelaxation, in all
_MOST_TURNS = 3  # of two rounds each
_EARLY = 60  # iterations
_WILD = 6.0  # standard deviations
_Drawn = tuple[Field, Array]  # the Gaussian field's law, and z


@dataclass(frozen=True)
class ReflectedField(Move):
    """Draw bounds for the cells. Then, given them, reflect the correlation, make a Gibbs sweep of
    the field, and overrelax it.

    Each step leaves the law of the correlation and the field, given the bounds, invariant. Under
    the rank likelihood this is done in pairs of rounds, which move every height and reflect once.

    Attributes:
        alone: whether nothing else moves the correlation. If a trajectory does, the reflection is
            rarer with each further parameter, as it costs more and is accepted less.
    """

    alone: bool = False
    name, hot = "field", True

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Walk:
        return Walk.start(len(parameters.field_only))

    def step(self, seed: Array, target: Target, state: State, tuning: Walk) -> Moved:
        period = 1 if self.alone else len(target.parameters.field_only)
        if not target.parameters.ranked:
            return *_round(seed, target, state, tuning, period, _SWEEPS, 0), {}
        rounds = 2 * _turns(target)

        def one(index: Array, carry: tuple[State, Walk]) -> tuple[State, Walk]:
            sweeps = _SWEEPS // rounds + 2
            return _round(noise.child(seed, index), target, *carry, period, sweeps, index)

        start = state._replace(precision=target.precision(state)), tuning
        state, tuning = jax.lax.fori_loop(0, rounds, one, start)
        return state, tuning, {}


def _round(
    seed: Array, target: Target, state: State, tether: Walk, period: int, sweeps: Any, index: Any
) -> tuple[State, Walk]:
    bound_seed, correlation_seed, sweep_seed = noise.split(seed, 3)
    parts, latents = target.parts(state), state.latents
    frame = Frame.of(parts, target.layout, latents)
    nuggets = truncation.draw_nuggets(target.own(bound_seed), frame, latents.cells)
    bounds = truncation.truncation_at(frame, *nuggets)
    if ranked := target.parameters.ranked:
        complete = Complete.of(target.parameters.ranking(parts), frame, latents, nuggets[1])
        bounds, free = complete.freed(bounds, index % 2)
    elif latents.readings is not None:
        bounds = truncation.widened(bounds, parts, frame, latents)

    before = frame.field(latents.cells)
    now = state.vector, (target.field_at(state.vector)[1], before), tether
    if len(target.parameters.field_only):
        due = target.waiting(_EARLY) | (target.done % period == 0) | (index > 0)
        reflected = partial(_reflected, correlation_seed, target, bounds, *now)
        now = jax.lax.cond(due & (index % 2 == 0), reflected, lambda: now)
    vector, (field, z), tether = now
    precision = field.precision()
    z = truncation.gibbs_sweep(target.own(sweep_seed), z, bounds, precision)
    z = truncation.reflect(z, bounds, precision, sweeps)
    moved = (z != before) & (jnp.abs(z) < truncation.FARTHEST)
    latents = latents._replace(cells=jnp.where(moved, frame.offset(z), latents.cells))
    if ranked:
        latents = complete.followed(latents.cells, free)
    elif latents.readings is not None:
        latents = truncation.followed(parts, frame, state.latents, latents)
    return State(vector, latents, precision), tether


def _turns(target: Target) -> Array:
    """Under the rank likelihood the exceedances of a widespread event hem one another in, and the
    correlation waits on them. So each round draws new bounds, and such data get more rounds."""
    exceeds, censored, *_ = target.layout
    counts = exceeds.sum(0)
    sums = jnp.array([(counts * (counts > censored.sum(0))).sum(), counts.sum()])
    widespread, every = target.parameters.total(sums)
    return jnp.clip(jnp.ceil(_MOST_TURNS * (widespread / every) ** 3), 1, _MOST_TURNS).astype(int)


def _reflected(
    seed: Array, target: Target, bounds: Truncation, vector: Array, now: _Drawn, tether: Walk
) -> tuple[Array, _Drawn, Walk]:
    """Each free cell's rank is held, given the sites before it. Under heavy censoring the cell
    then neither crosses its bound nor holds the correlation back."""
    parameters, (field, z) = target.parameters, now
    # Far too smooth a start has no ranks to trust, so it climbs with the field held.
    wild = parameters.largest(jnp.abs(field.innovations(z)).max()) > _WILD
    bounds = bounds._replace(pinned=bounds.pinned | (wild & target.waiting(_EARLY)))
    density, ranks = truncation.rank_density(field, z, bounds)

    def at(vector: Array) -> tuple[Array, _Drawn]:
        log_prior, field = target.field_at(vector)
        moved = truncation.field_from_ranks(field, ranks, z, bounds)
        density, _ = truncation.rank_density(field, moved, bounds)
        return parameters.total(log_prior + density), (field, moved)

    current = parameters.total(target.field_at(vector)[0] + density), now
    return reflect(seed, at, vector, current, tether, parameters.field_only, target.adapting)
