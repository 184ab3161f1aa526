"""The move in which R, and the mixture, change while the whole field shifts to make up for it.

A larger R and a lower field explain the same exceedances. Across many ranges of the correlation,
moves of single cells change a field's mean too slowly, and hold R and the mixture back.

In these coordinates, R's excess over its lower end is a multiple of its replicate's lowest x, and
the field is measured from the anchor of that x. Exceedances keep their offsets.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Precision
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.inference import noise
from htsm.inference.mcmc.kernel import Moved, State, Target
from htsm.inference.mcmc.moves.metropolis import acceptance, choose
from htsm.inference.mcmc.moves.truncation import FARTHEST
from htsm.inference.mcmc.moves.walks import AnchoredWalks, Scales, log_kernel
from htsm.margins.censoring.peaks import Peaks
from htsm.model.coordinates.anchored import Frame, Latents
from htsm.model.coordinates.cells import Layout, transform
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts
from htsm.special import log

_RADIAL_STEPS, _STEPS = 6, 12


def _log_unit(x: Array) -> Array:
    return jnp.log(jnp.hypot(1.0, x.min(axis=0)))


def _base(mixture: ScaleMixture, layout: Layout, x: Array, radial: Array) -> Array:
    return Frame.at(mixture, layout, x.min(axis=0), radial).field(jnp.zeros(()))


def _to_relative(parts: Parts, layout: Layout, stored: Latents) -> Latents:
    mixture, x = parts.mixture, transform(parts, layout, stored.readings).x
    z = Frame.at(mixture, layout, x, stored.radial).field(stored.cells)
    cells = jnp.where(layout.exceeds, stored.cells, z - _base(mixture, layout, x, stored.radial))
    return Latents(mixture.link.log_excess(stored.radial) - _log_unit(x), cells, stored.readings)


def _log_density(
    mixture: ScaleMixture, layout: Layout, x: Array, relative: Latents, precision: Precision
) -> tuple[Array, Latents]:
    """(replicates,): each one's log density without the Jacobian of x; and the stored form."""
    link, log_excess = mixture.link, relative.radial + _log_unit(x)
    radial = link.with_log_excess(log_excess)
    frame = Frame.at(mixture, layout, x, radial)
    free = relative.cells + _base(mixture, layout, x, radial)
    offset = jnp.where(layout.exceeds, relative.cells, frame.offset(free))
    z, slope = link.field(frame.anchors.position + offset)
    inside = jnp.where(jnp.abs(z) < FARTHEST, 0.0, jnp.nan)
    cells = frame.log_likelihood(offset) + jnp.where(layout.exceeds, log(slope), inside)
    prior = mixture.radial().log_prob(link.radial(radial, mixture.radial())[0]) + log_excess
    return cells.sum(0) + log_kernel(precision, z) + prior, Latents(
        radial, offset, relative.readings
    )


def _walk_radial(
    seed: Array, parts: Parts, layout: Layout, relative: Latents, precision: Precision, scale: Array
) -> tuple[Latents, Array]:
    """Random-walk steps for each R, and their mean acceptance."""
    x = transform(parts, layout, relative.readings).x

    def step(index: Array, carry: Any) -> Any:
        """Step -1 has no length, and finds the density at the start."""
        (radial, density), rate = carry
        step_seed, accept_seed = noise.split(noise.child(seed, index + 1))
        moved = radial + (index >= 0) * scale * noise.normal(step_seed, scale.shape)
        latents = relative._replace(radial=moved)
        found, _ = _log_density(parts.mixture, layout, x, latents, precision)
        probability = acceptance(found - density)
        accepted = (index < 0) | (noise.uniform(accept_seed, scale.shape) < probability)
        return choose(accepted, (moved, found), carry[0]), rate + probability

    start = (relative.radial, jnp.full_like(scale, jnp.nan)), jnp.zeros_like(scale)
    (radial, _), rate = jax.lax.fori_loop(-1, _RADIAL_STEPS, step, start)
    return relative._replace(radial=radial), rate / _RADIAL_STEPS


class FieldShift(AnchoredWalks):
    """The same walks in these coordinates. Only a large network, with a Vecchia field, needs it."""

    name = "shift"

    def applies(self, parameters: Parameters, peaks: Peaks) -> bool:
        return peaks.sites.graph is not None

    def step(self, seed: Array, target: Target, state: State, tuning: Scales) -> Moved:
        radial_seed, block_seed = noise.split(seed)
        parameters, layout, *_ = target
        parts = target.parts(state)
        precision = target.precision(state)
        scale = jnp.exp(tuning.log_radial)
        relative = _to_relative(parts, layout, state.latents)
        relative, rate = _walk_radial(
            target.own(radial_seed), parts, layout, relative, precision, scale
        )

        def density(vector: Array) -> tuple[Array, Latents]:
            log_prior, parts, _ = parameters(vector)
            x, log_jacobian = transform(parts, layout, relative.readings)
            found, stored = _log_density(parts.mixture, layout, x, relative, precision)
            return parameters.total(log_prior + found.sum() + log_jacobian.sum()), stored

        moved, tuned = self.walk_block(block_seed, density, target, state, tuning, _STEPS, rate)
        # A field too far out to have these coordinates stays where it is.
        valid = jnp.isfinite(parameters.total(moved.latents.cells.sum()))
        (vector, latents), tuning = choose(valid, (moved[:2], tuned), (state[:2], tuning))
        return State(vector, latents, precision), tuning, {}
