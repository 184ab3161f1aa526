"""Coordinates in which R, and the mixture, trade against the level of a whole field.

A larger R and a lower field explain the same exceedances. Across many ranges of the correlation,
moves of single cells change a field's level too slowly, and hold R and the mixture back.

Here R's excess over its bound is a multiple of its replicate's lowest level, and the field is
measured from that level's anchor. Exceedances keep their offsets.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.distributions.logarithms import log
from htsm.distributions.mixture import ScaleMixture
from htsm.kernels import noise
from htsm.kernels.field_moves import FARTHEST
from htsm.kernels.local_moves import log_kernel
from htsm.kernels.metropolis import acceptance, choose
from htsm.model.coordinates import Frame, Latents
from htsm.model.levels import Grid, levels
from htsm.model.links import link_of
from htsm.model.parts import Parts
from htsm.spatial.field import Precision

_STEPS = 6


def _log_unit(x: Array) -> Array:
    return jnp.log(jnp.hypot(1.0, x.min(axis=0)))


def _base(mixture: ScaleMixture, grid: Grid, x: Array, radial: Array) -> Array:
    return Frame.at(mixture, grid, x.min(axis=0), radial).field(jnp.zeros(()))


def to_relative(parts: Parts, grid: Grid, stored: Latents) -> Latents:
    mixture, x = parts.mixture, levels(parts, grid, stored.places).x
    z = Frame.at(mixture, grid, x, stored.radial).field(stored.cells)
    cells = jnp.where(grid.exceeds, stored.cells, z - _base(mixture, grid, x, stored.radial))
    return Latents(link_of(mixture).log_excess(stored.radial) - _log_unit(x), cells, stored.places)


def replicate_log_density(
    mixture: ScaleMixture, grid: Grid, x: Array, relative: Latents, precision: Precision
) -> tuple[Array, Latents]:
    """(replicates,): each one's log density without the levels' Jacobian; and the stored form."""
    link, log_excess = link_of(mixture), relative.radial + _log_unit(x)
    radial = link.with_log_excess(log_excess)
    frame, free = (
        Frame.at(mixture, grid, x, radial),
        relative.cells + _base(mixture, grid, x, radial),
    )
    offset = jnp.where(grid.exceeds, relative.cells, frame.offset(free))
    z, slope = link.field(frame.anchors.position + offset)
    inside = jnp.where(jnp.abs(z) < FARTHEST, 0.0, jnp.nan)
    cells = frame.log_likelihood(offset) + jnp.where(grid.exceeds, log(slope), inside)
    prior = mixture.radial().log_prob(link.radial(radial, mixture)[0]) + log_excess
    return cells.sum(0) + log_kernel(precision, z) + prior, Latents(radial, offset, relative.places)


def walk_radial(
    seed: Array, parts: Parts, grid: Grid, relative: Latents, precision: Precision, scale: Array
) -> tuple[Latents, Array]:
    """Random-walk steps for each R, and their mean acceptance."""
    x = levels(parts, grid, relative.places).x

    def step(index: Array, carry: Any) -> Any:
        """Step -1 has no length, and finds the density at the start."""
        (radial, density), rate = carry
        step_seed, accept_seed = noise.split(noise.child(seed, index + 1))
        moved = radial + (index >= 0) * scale * noise.normal(step_seed, scale.shape)
        latents = relative._replace(radial=moved)
        found, _ = replicate_log_density(parts.mixture, grid, x, latents, precision)
        probability = acceptance(found - density)
        accepted = (index < 0) | (noise.uniform(accept_seed, scale.shape) < probability)
        return choose(accepted, (moved, found), carry[0]), rate + probability

    start = (relative.radial, jnp.full_like(scale, jnp.nan)), jnp.zeros_like(scale)
    (radial, _), rate = jax.lax.fori_loop(-1, _STEPS, step, start)
    return relative._replace(radial=radial), rate / _STEPS
