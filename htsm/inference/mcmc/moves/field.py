"""The move of the Gaussian field and its correlation."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Field
from htsm.inference.mcmc import noise, truncation
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.metropolis import Walk, walk
from htsm.inference.mcmc.ordered import Complete
from htsm.inference.mcmc.truncation import Truncation
from htsm.model.coordinates import Frame
from htsm.model.parameters import Parameters

_STEPS = 2  # of each random walk in a round, for each parameter of the correlation
_REFLECTIONS = 16  # sweeps
_MOST_TURNS = 3


class Proposals(NamedTuple):
    given_field: Walk
    given_ranks: Walk


@dataclass(frozen=True)
class FieldUpdate(Move):
    """Draw bounds for the cells; then, given them, interweave two random walks of the correlation
    with Gibbs sweeps of the field, and overrelax it.

    Each step leaves the law of the correlation and the field, given the bounds, invariant.
    """

    rounds: int
    name = "field"

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Proposals:
        return Proposals(*(Walk.start(len(parameters.field_only)) for _ in range(2)))

    def step(self, seed: Array, target: Target, state: State, tuning: Proposals) -> Moved:
        if not target.parameters.ranked:
            return *self._update(seed, target, state, tuning, self.rounds, _REFLECTIONS), {}
        turns = self.rounds * _turns(target)

        def turn(index: Array, carry: Any) -> Any:
            parity, sweeps = (target.done * turns + index) % 2, _REFLECTIONS // turns + 2
            return self._update(
                noise.child(seed, index), target, carry[0], carry[1], 1, sweeps, parity
            )

        start = state._replace(precision=target.precision(state)), tuning
        state, tuning = jax.lax.fori_loop(0, turns, turn, start)
        return state, tuning, {}

    @staticmethod
    def _update(
        seed: Array,
        target: Target,
        state: State,
        tuning: Proposals,
        rounds: int,
        reflections: Any,
        parity: Any = None,
    ) -> tuple[State, Proposals]:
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

        def one_round(index: Array, carry: Any) -> Any:
            vector, field, _, z, tuning = carry
            sweep_seed, *seeds = noise.split(noise.child(round_seed, index), 3)
            if len(target.parameters.field_only):
                vector, field, z, tuning = _walks(seeds, target, vector, field, z, bounds, tuning)
            precision = field.precision()
            z = truncation.gibbs_sweep(target.own(sweep_seed), z, bounds, precision)
            return vector, field, precision, z, tuning

        before, field = frame.field(latents.cells), target.field_at(state.vector)[1]
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(type(field).precision, field))
        carry = state.vector, field, blank, before, tuning
        vector, _, precision, z, tuning = jax.lax.fori_loop(0, rounds, one_round, carry)
        z = truncation.reflect(z, bounds, precision, reflections)
        moved = (z != before) & (jnp.abs(z) < truncation.FARTHEST)
        latents = latents._replace(cells=jnp.where(moved, frame.offset(z), latents.cells))
        if ranked:
            latents = complete.followed(latents.cells, free)
        elif latents.readings is not None:
            latents = truncation.followed(parts, frame, state.latents, latents)
        return State(vector, latents, precision), tuning


def _turns(target: Target) -> Array:
    """Under the rank likelihood the exceedances of a widespread event hem one another in, and the
    correlation waits on them. So each round draws new bounds, and such data get more rounds."""
    exceeds, censored, *_ = target.layout
    counts = exceeds.sum(0)
    sums = jnp.array([(counts * (counts > censored.sum(0))).sum(), counts.sum()])
    widespread, every = target.parameters.total(sums)
    return jnp.clip(jnp.ceil(_MOST_TURNS * (widespread / every) ** 3), 1, _MOST_TURNS).astype(int)


def _walks(
    seeds: list[Array],
    target: Target,
    vector: Array,
    field: Field,
    z: Array,
    bounds: Truncation,
    tuning: Proposals,
) -> tuple[Array, Field, Array, Proposals]:
    """The first holds the field, which is best where exceedances abound. The second holds each
    free cell's rank given the sites before it, so that under heavy censoring the cell neither
    crosses its bound nor holds the correlation back."""
    total, block = target.parameters.total, target.parameters.field_only
    run = partial(walk, block=block, steps=_STEPS * len(block), adapting=target.adapting)

    def given_field(vector: Array) -> tuple[Array, Field]:
        log_prior, field = target.field_at(vector)
        return total(log_prior + field.log_prob(z).sum()), field

    current: Any = total(target.field_at(vector)[0] + field.log_prob(z).sum()), field
    vector, field, first = run(seeds[0], given_field, vector, tuning.given_field, current=current)
    density, ranks = truncation.rank_density(field, z, bounds)

    def given_ranks(vector: Array) -> tuple[Array, tuple[Field, Array]]:
        log_prior, field = target.field_at(vector)
        moved = truncation.field_from_ranks(field, ranks, z, bounds)
        return total(log_prior + truncation.rank_density(field, moved, bounds)[0]), (field, moved)

    current = total(target.field_at(vector)[0] + density), (field, z)
    vector, (field, moved), second = run(
        seeds[1], given_ranks, vector, tuning.given_ranks, current=current
    )
    return vector, field, moved, Proposals(first, second)
