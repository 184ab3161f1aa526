"""Random walks in anchored coordinates. Each is a Metropolis step, so it leaves invariant the
conditional law of what it moves, given all the other coordinates."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Precision
from htsm.inference import noise
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.moves.metropolis import Walk, acceptance, walk
from htsm.margins.censoring.peaks import Peaks
from htsm.model.coordinates.anchored import (
    Frame,
    Latents,
    log_density,
    replicate_log_density,
    to_anchored,
)
from htsm.model.coordinates.cells import transform
from htsm.model.parameters import Parameters

SETTLING = 10  # iterations in which only the field and the correlation move


def log_kernel(precision: Precision, z: Array) -> Array:
    """(replicates,): the field's log density, up to a term in the correlation alone."""
    return -0.5 * (z * precision.times(z)).sum(0)


def accept_in_turn(precision: Precision, z: Array, new_z: Array, surplus: Array) -> Array:
    """Which proposals pass, site after site. `surplus` is what each may lose in the prior."""

    def visit(mean: Array, deviation: Array, given: Any) -> Array:
        old, new, surplus = given
        cost = (new - old) * (0.5 * (new + old) - mean) / deviation**2
        return jnp.where(cost < surplus, new, old)

    # At a huge x a move can leave z unchanged to rounding.
    return jnp.where(new_z == z, surplus > 0, precision.sweep(z, visit, (z, new_z, surplus)) != z)


def given_correlation(
    target: Target, precision: Precision, vector: Array, anchored: Latents
) -> tuple[Array, Latents]:
    """This device's share of the log posterior, less the correlation's terms; the stored form."""
    log_prior, parts, _ = target.parameters(vector)
    kernel = partial(log_kernel, precision)
    density, stored = log_density(parts, target.layout, anchored, precision.deviation, kernel)
    return log_prior + density, stored


class CellWalk(Move):
    """One step for every cell in turn. Everything but the field's prior is found beforehand."""

    name = "cells"

    def step(self, seed: Array, target: Target, state: State, tuning: Any) -> Moved:
        step_seed, fraction_seed, accept_seed = noise.split(target.own(seed), 3)
        parts, layout, stored = target.parts(state), target.layout, state.latents
        precision = target.precision(state)
        deviation = precision.deviation

        def frame_at(readings: Any) -> tuple[Frame, Array]:
            x, log_jacobian = transform(parts, layout, readings)
            frame = Frame.at(parts.mixture, layout, x, stored.radial)
            return frame, layout.place(log_jacobian, 0.0)

        frame, jacobian = new_frame, new_jacobian = frame_at(stored.readings)
        fractions, rounded = stored.readings, isinstance(stored.readings, Array)
        if rounded:
            fractions = fractions + (6 * noise.uniform(fraction_seed, fractions.shape) - 3)
            new_frame, new_jacobian = frame_at(fractions)

        anchored = frame.to_anchored(stored.cells, deviation)
        moved = anchored + (6 * noise.uniform(step_seed, anchored.shape) - 3)
        _, z, terms = frame.cell_terms(anchored, deviation)
        offset, new_z, new_terms = new_frame.cell_terms(moved, deviation)
        surplus = new_terms + new_jacobian - terms - jacobian
        surplus = surplus - jnp.log(noise.uniform(accept_seed, z.shape))
        accepted = accept_in_turn(precision, z, new_z, surplus)

        if rounded:
            taken = layout.take(accepted) & parts.peaks.exceedances.valid
            fractions = jnp.where(taken, fractions, stored.readings)
        latents = Latents(stored.radial, jnp.where(accepted, offset, stored.cells), fractions)
        return State(state.vector, latents, precision), tuning, {}


class SharedWalk(Move):
    """Parameters that reach the correlation and another part too need the whole density."""

    name = "shared"

    def applies(self, parameters: Parameters, peaks: Peaks) -> bool:
        return bool(len(parameters.shared))

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Walk:
        return Walk.start(len(parameters.shared))

    def step(self, seed: Array, target: Target, state: State, tuning: Walk) -> Moved:
        parameters, layout, _, adapting = target
        deviation, block = jnp.full(len(layout.exceeds), 0.3), parameters.shared
        anchored = to_anchored(target.parts(state), layout, state.latents, deviation)

        def density(vector: Array) -> tuple[Array, Latents]:
            (log_prior, field), parts = target.field_at(vector), parameters(vector).parts
            found, stored = log_density(parts, layout, anchored, deviation, field.log_prob)
            return parameters.total(log_prior + found), stored

        vector, latents, tuning = walk(
            seed, density, state.vector, tuning, block, 4 * len(block), adapting
        )
        return State(vector, latents), tuning, {}


class Scales(NamedTuple):
    """The proposal of the parameters, and the log of each R's step, (replicates,)."""

    parameters: Walk
    log_radial: Array


class AnchoredWalks(Move):
    """Each R, and then the parameters outside the correlation as one block, several times."""

    name, waits = "walks", SETTLING

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Scales:
        return Scales(Walk.start(len(parameters.cells_only)), jnp.full(replicates, -1.0, float))

    def step(self, seed: Array, target: Target, state: State, tuning: Scales) -> Moved:
        radial_seed, block_seed = noise.split(seed)
        step_seed, accept_seed = noise.split(target.own(radial_seed))
        parts, layout, precision = target.parts(state), target.layout, target.precision(state)
        start = to_anchored(parts, layout, state.latents, precision.deviation)
        given = parts.mixture, layout, transform(parts, layout, start.readings)

        def at_radial(radial: Array) -> Array:
            latents, kernel = start._replace(radial=radial), partial(log_kernel, precision)
            return replicate_log_density(*given, latents, precision.deviation, kernel)[0]

        scale = jnp.exp(tuning.log_radial)
        moved = start.radial + scale * noise.normal(step_seed, scale.shape)
        old, new = jax.lax.map(at_radial, jnp.stack([start.radial, moved]))
        rate = acceptance(new - old)
        accepted = noise.uniform(accept_seed, scale.shape) < rate
        anchored = start._replace(radial=jnp.where(accepted, moved, start.radial))

        def density(vector: Array) -> tuple[Array, Latents]:
            found, stored = given_correlation(target, precision, vector, anchored)
            return target.parameters.total(found), stored

        steps = 2 * len(target.parameters.cells_only)
        state, tuning = self.walk_block(block_seed, density, target, state, tuning, steps, rate)
        return state, tuning, {"acceptance_rate": tuning.parameters.rate}

    @staticmethod
    def walk_block(
        seed: Array,
        density: Any,
        target: Target,
        state: State,
        tuning: Scales,
        steps: int,
        rate: Array,
    ) -> tuple[State, Scales]:
        """Walk the block, and tune the walk of each R before it, whose `rate` is given."""
        vector, proposal, block = state.vector, tuning.parameters, target.parameters.cells_only
        if len(block):
            vector, latents, proposal = walk(
                seed, density, vector, proposal, block, steps, target.adapting
            )
        else:
            latents = density(vector)[1]
        tuning = Scales(proposal, tuning.log_radial + target.pace * (rate - 0.44))
        return state._replace(vector=vector, latents=latents), tuning
