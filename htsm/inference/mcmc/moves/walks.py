"""Random walks in anchored coordinates. Each is a Metropolis step, so it leaves invariant the
conditional law of what it moves, given all the other coordinates."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Precision
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.inference import noise
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.moves.metropolis import Walk, walk, walk_each
from htsm.margins.censoring.peaks import Peaks
from htsm.model.coordinates.anchored import (
    Frame,
    Latents,
    log_density,
    replicate_log_density,
    to_anchored,
)
from htsm.model.coordinates.cells import Layout, transform
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts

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

    name, waits, radial_steps = "walks", SETTLING, 1

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Scales:
        return Scales(Walk.start(len(parameters.cells_only)), jnp.full(replicates, -1.0, float))

    def block_steps(self, size: int) -> int:
        return 2 * size

    def held(self, parts: Parts, layout: Layout, stored: Latents, precision: Precision) -> Latents:
        """The latents in the coordinates of these walks."""
        return to_anchored(parts, layout, stored, precision.deviation)

    def density(
        self, mixture: ScaleMixture, layout: Layout, x: Array, held: Latents, precision: Precision
    ) -> tuple[Array, Latents]:
        """(replicates,): each one's log density without the Jacobian of x; and the stored form."""
        kernel = partial(log_kernel, precision)
        return replicate_log_density(mixture, layout, x, held, precision.deviation, kernel)

    def step(self, seed: Array, target: Target, state: State, tuning: Scales) -> Moved:
        (radial_seed, block_seed), (parameters, layout, *_) = noise.split(seed), target
        parts, precision = target.parts(state), target.precision(state)
        start = self.held(parts, layout, state.latents, precision)
        given = parts.mixture, layout, transform(parts, layout, start.readings).x
        radial, rate = walk_each(
            target.own(radial_seed),
            lambda radial: self.density(*given, start._replace(radial=radial), precision)[0],
            start.radial,
            jnp.exp(tuning.log_radial),
            self.radial_steps,
        )
        held = start._replace(radial=radial)

        def at(vector: Array) -> tuple[Array, Latents]:
            log_prior, parts, _ = parameters(vector)
            x, log_jacobian = transform(parts, layout, held.readings)
            found, stored = self.density(parts.mixture, layout, x, held, precision)
            return parameters.total(log_prior + found.sum() + log_jacobian.sum()), stored

        vector, proposal, block = state.vector, tuning.parameters, parameters.cells_only
        if len(block):
            walked = block, self.block_steps(len(block)), target.adapting
            vector, latents, proposal = walk(block_seed, at, vector, proposal, *walked)
        else:
            latents = at(vector)[1]
        tuning = Scales(proposal, tuning.log_radial + target.pace * (rate - 0.44))
        return State(vector, latents, precision), tuning, {"acceptance_rate": proposal.rate}
