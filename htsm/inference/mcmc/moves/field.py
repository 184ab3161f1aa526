"""The move of the Gaussian field and its correlation."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Field
from htsm.inference import noise
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.moves import truncation
from htsm.inference.mcmc.moves.metropolis import Walk, walk
from htsm.inference.mcmc.moves.ordered import Complete
from htsm.inference.mcmc.moves.reflection import reflect
from htsm.inference.mcmc.moves.truncation import Truncation
from htsm.model.coordinates.anchored import Frame
from htsm.model.parameters import Parameters

_STEPS = 2  # of each random walk, for each parameter of the correlation
_MOST_TURNS = 3
_EARLY = 60  # iterations
_WILD = 6.0  # standard deviations


class Proposals(NamedTuple):
    given_field: Walk
    given_ranks: Walk


class _Walker(NamedTuple):
    vector: Array
    field: Field
    z: Array
    tuning: Any


class FieldUpdate(Move):
    """Draw bounds for the cells. Then, given them, make two random walks of the correlation and a
    Gibbs sweep of the field, and overrelax it.

    Each step leaves the law of the correlation and the field, given the bounds, invariant.

    Attributes:
        rounds: under the rank likelihood, the fewest times that all this is done.
        sweeps: of overrelaxation, in all.
    """

    name, rounds, sweeps, hot = "field", 1, 16, True

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Any:
        return Proposals(*(Walk.start(len(parameters.field_only)) for _ in range(2)))

    def correlation(
        self, seeds: list[Array], target: Target, now: _Walker, bounds: Truncation, turn: Any
    ) -> _Walker:
        """The first walk holds the field, which is best where exceedances abound."""
        total, block = target.parameters.total, target.parameters.field_only
        run = partial(walk, block=block, steps=_STEPS * len(block), adapting=target.adapting)
        vector, field, z, (first, second) = now

        def given_field(vector: Array) -> tuple[Array, Field]:
            log_prior, field = target.field_at(vector)
            return total(log_prior + field.log_prob(z).sum()), field

        current: Any = total(target.field_at(vector)[0] + field.log_prob(z).sum()), field
        vector, field, first = run(seeds[0], given_field, vector, first, current=current)
        density, current = _given_ranks(target, vector, field, z, bounds)
        vector, (field, z), second = run(seeds[1], density, vector, second, current=current)
        return _Walker(vector, field, z, Proposals(first, second))

    def step(self, seed: Array, target: Target, state: State, tuning: Any) -> Moved:
        if not target.parameters.ranked:
            return *self._update(seed, target, state, tuning, self.sweeps, 0, None), {}
        turns = self.rounds * _turns(target)

        def turn(index: Array, carry: Any) -> Any:
            parity, sweeps = (target.done * turns + index) % 2, self.sweeps // turns + 2
            own = noise.child(seed, index)
            return self._update(own, target, carry[0], carry[1], sweeps, index, parity)

        start = state._replace(precision=target.precision(state)), tuning
        state, tuning = jax.lax.fori_loop(0, turns, turn, start)
        return state, tuning, {}

    def _update(
        self,
        seed: Array,
        target: Target,
        state: State,
        tuning: Any,
        sweeps: Any,
        turn: Any,
        parity: Any,
    ) -> tuple[State, Any]:
        bound_seed, round_seed = noise.split(seed)
        parts, latents = target.parts(state), state.latents
        frame = Frame.of(parts, target.layout, latents)
        nuggets = truncation.draw_nuggets(target.own(bound_seed), frame, latents.cells)
        bounds = truncation.truncation_at(frame, *nuggets)
        if ranked := target.parameters.ranked:
            complete = Complete.of(target.parameters.ranking(parts), frame, latents, nuggets[1])
            bounds, free = complete.freed(bounds, parity)
        elif latents.readings is not None:
            bounds = truncation.widened(bounds, parts, frame, latents)

        sweep_seed, *seeds = noise.split(noise.child(round_seed, 0), 3)
        before = frame.field(latents.cells)
        now = _Walker(state.vector, target.field_at(state.vector)[1], before, tuning)
        if len(target.parameters.field_only):
            now = self.correlation(seeds, target, now, bounds, turn)
        vector, precision, tuning = now.vector, now.field.precision(), now.tuning
        z = truncation.gibbs_sweep(target.own(sweep_seed), now.z, bounds, precision)
        z = truncation.reflect(z, bounds, precision, sweeps)
        moved = (z != before) & (jnp.abs(z) < truncation.FARTHEST)
        latents = latents._replace(cells=jnp.where(moved, frame.offset(z), latents.cells))
        if ranked:
            latents = complete.followed(latents.cells, free)
        elif latents.readings is not None:
            latents = truncation.followed(parts, frame, state.latents, latents)
        return State(vector, latents, precision), tuning


class ReflectedField(FieldUpdate):
    """The same with one reflection of the correlation, for a kernel whose trajectory moves it too.

    A reflection costs more and is accepted less with each further parameter, so it is then rarer.
    Under the rank likelihood it waits for two rounds, in which every height has moved.
    """

    name, rounds, sweeps = "reflection", 2, 24

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Walk:
        return Walk.start(len(parameters.field_only))

    def correlation(
        self, seeds: list[Array], target: Target, now: _Walker, bounds: Truncation, turn: Any
    ) -> _Walker:
        block = target.parameters.field_only

        def reflected() -> _Walker:
            # Far too smooth a start has no ranks to trust, so it climbs with the field held.
            wild = target.parameters.largest(jnp.abs(now.field.innovations(now.z)).max()) > _WILD
            held = bounds._replace(pinned=bounds.pinned | (wild & target.waiting(_EARLY)))
            density, current = _given_ranks(target, *now[:3], held)
            vector, (field, z), tether = reflect(
                seeds[0], density, now.vector, current, now.tuning, block, target.adapting
            )
            return _Walker(vector, field, z, tether)

        due = target.waiting(_EARLY) | (target.done % len(block) == 0) | (turn > 0)
        return jax.lax.cond(due & (turn % 2 == 0), reflected, lambda: now)


def _turns(target: Target) -> Array:
    """Under the rank likelihood the exceedances of a widespread event hem one another in, and the
    correlation waits on them. So each round draws new bounds, and such data get more rounds."""
    exceeds, censored, *_ = target.layout
    counts = exceeds.sum(0)
    sums = jnp.array([(counts * (counts > censored.sum(0))).sum(), counts.sum()])
    widespread, every = target.parameters.total(sums)
    return jnp.clip(jnp.ceil(_MOST_TURNS * (widespread / every) ** 3), 1, _MOST_TURNS).astype(int)


def _given_ranks(
    target: Target, vector: Array, field: Field, z: Array, bounds: Truncation
) -> tuple[Callable[[Array], tuple[Array, Any]], tuple[Array, Any]]:
    """The log density of the correlation, and its present value, with each free cell's rank held
    given the sites before it. Under heavy censoring the cell then neither crosses its bound nor
    holds the correlation back."""
    total, (density, ranks) = target.parameters.total, truncation.rank_density(field, z, bounds)

    def at(vector: Array) -> tuple[Array, tuple[Field, Array]]:
        log_prior, field = target.field_at(vector)
        moved = truncation.field_from_ranks(field, ranks, z, bounds)
        return total(log_prior + truncation.rank_density(field, moved, bounds)[0]), (field, moved)

    return at, (total(target.field_at(vector)[0] + density), (field, z))
