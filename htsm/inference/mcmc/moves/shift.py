"""The move in which R, and the mixture, change while the whole field shifts to make up for it.

A larger R and a lower field explain the same exceedances. Across many ranges of the correlation,
moves of single cells change a field's mean too slowly, and hold R and the mixture back.

In these coordinates, R's excess over its lower end is a multiple of its replicate's lowest x, and
the field is measured from the anchor of that x. Exceedances keep their offsets.
"""

import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Precision
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.inference.mcmc.kernel import Moved, State, Target
from htsm.inference.mcmc.moves.metropolis import choose
from htsm.inference.mcmc.moves.truncation import FARTHEST
from htsm.inference.mcmc.moves.walks import AnchoredWalks, Scales, log_kernel
from htsm.margins.censoring.peaks import Peaks
from htsm.model.coordinates.anchored import Frame, Latents
from htsm.model.coordinates.cells import Layout, transform
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts
from htsm.special import log


def _log_unit(x: Array) -> Array:
    return jnp.log(jnp.hypot(1.0, x.min(axis=0)))


def _base(mixture: ScaleMixture, layout: Layout, x: Array, radial: Array) -> Array:
    return Frame.at(mixture, layout, x.min(axis=0), radial).field(jnp.zeros(()))


class FieldShift(AnchoredWalks):
    """The same walks in these coordinates. Only a large network, with a Vecchia field, needs it."""

    name, radial_steps = "shift", 6

    def applies(self, parameters: Parameters, peaks: Peaks) -> bool:
        return peaks.sites.graph is not None

    def block_steps(self, size: int) -> int:
        return 12

    def held(self, parts: Parts, layout: Layout, stored: Latents, precision: Precision) -> Latents:
        mixture, x = parts.mixture, transform(parts, layout, stored.readings).x
        z = Frame.at(mixture, layout, x, stored.radial).field(stored.cells)
        free = z - _base(mixture, layout, x, stored.radial)
        radial = mixture.link.log_excess(stored.radial) - _log_unit(x)
        return Latents(radial, jnp.where(layout.exceeds, stored.cells, free), stored.readings)

    def density(
        self, mixture: ScaleMixture, layout: Layout, x: Array, held: Latents, precision: Precision
    ) -> tuple[Array, Latents]:
        link, log_excess = mixture.link, held.radial + _log_unit(x)
        radial = link.with_log_excess(log_excess)
        frame = Frame.at(mixture, layout, x, radial)
        free = held.cells + _base(mixture, layout, x, radial)
        offset = jnp.where(layout.exceeds, held.cells, frame.offset(free))
        z, slope = link.field(frame.anchors.position + offset)
        inside = jnp.where(jnp.abs(z) < FARTHEST, 0.0, jnp.nan)
        cells = frame.log_likelihood(offset) + jnp.where(layout.exceeds, log(slope), inside)
        prior = mixture.radial().log_prob(link.radial(radial, mixture.radial())[0]) + log_excess
        stored = Latents(radial, offset, held.readings)
        return cells.sum(0) + log_kernel(precision, z) + prior, stored

    def step(self, seed: Array, target: Target, state: State, tuning: Scales) -> Moved:
        moved, tuned, _ = super().step(seed, target, state, tuning)
        # A field too far out to have these coordinates stays where it is.
        valid = jnp.isfinite(target.parameters.total(moved.latents.cells.sum()))
        (vector, latents), tuning = choose(valid, (moved[:2], tuned), (state[:2], tuning))
        return State(vector, latents, moved.precision), tuning, {}
