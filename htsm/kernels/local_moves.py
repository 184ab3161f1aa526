"""Random walks on single cells and on each R, for all replicates at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.kernels import noise
from htsm.kernels.metropolis import acceptance
from htsm.model.coordinates import Frame, Latents, replicate_log_density
from htsm.model.levels import Grid, levels
from htsm.model.parts import Parts
from htsm.spatial.field import Precision


def log_kernel(precision: Precision, z: Array) -> Array:
    """(replicates,): the field's log density, up to a term in the correlation alone."""
    # The value is -z'Qz / 2. This form gives its gradient without a second product.
    pull = jax.lax.stop_gradient(precision.times(z))
    return (pull * (0.5 * jax.lax.stop_gradient(z) - z)).sum(0)


def accept_in_turn(precision: Precision, z: Array, new_z: Array, margin: Array) -> Array:
    """Which proposals pass, site after site. `margin` is what each may lose in the prior."""

    def visit(mean: Array, deviation: Array, given: Any) -> Array:
        old, new, margin = given
        cost = (new - old) * (0.5 * (new + old) - mean) / deviation**2
        return jnp.where(cost < margin, new, old)

    # At a huge level a move can leave z unchanged to rounding.
    return jnp.where(new_z == z, margin > 0, precision.sweep(z, visit, (z, new_z, margin)) != z)


def walk_cells(
    seed: Array, parts: Parts, grid: Grid, stored: Latents, precision: Precision
) -> Latents:
    """One step for every cell in turn. Everything but the field's prior is found beforehand."""
    step_seed, place_seed, accept_seed = noise.split(seed, 3)
    deviation = precision.deviation

    def frame_at(places: Array | None) -> tuple[Frame, Array]:
        observed = levels(parts, grid, places)
        frame = Frame.at(parts.mixture, grid, observed.x, stored.radial)
        return frame, grid.place(observed.log_jacobian, 0.0)

    frame, jacobian = new_frame, new_jacobian = frame_at(stored.places)
    places = stored.places
    if places is not None:
        places = places + (6 * noise.uniform(place_seed, places.shape) - 3)
        new_frame, new_jacobian = frame_at(places)

    anchored = frame.to_anchored(stored.cells, deviation)
    moved = anchored + (6 * noise.uniform(step_seed, anchored.shape) - 3)
    _, z, terms = frame.cell_terms(anchored, deviation)
    offset, new_z, new_terms = new_frame.cell_terms(moved, deviation)
    margin = new_terms + new_jacobian - terms - jacobian
    margin = margin - jnp.log(noise.uniform(accept_seed, z.shape))

    accepted = accept_in_turn(precision, z, new_z, margin)
    if places is not None and stored.places is not None:
        taken = grid.take(accepted) & parts.peaks.exceedances.valid
        places = jnp.where(taken, places, stored.places)
    return Latents(stored.radial, jnp.where(accepted, offset, stored.cells), places)


def walk_radial(
    seed: Array,
    parts: Parts,
    grid: Grid,
    anchored: Latents,
    precision: Precision,
    scale: Array,
) -> tuple[Latents, Array]:
    """One step for each R, with the cells' anchored coordinates fixed; and its acceptance."""
    step_seed, accept_seed = noise.split(seed)
    observed = levels(parts, grid, anchored.places)

    def log_density(radial: Array) -> Array:
        latents = anchored._replace(radial=radial)
        return replicate_log_density(
            parts.mixture,
            grid,
            observed,
            latents,
            precision.deviation,
            lambda z: log_kernel(precision, z),
        )[0]

    moved = anchored.radial + scale * noise.normal(step_seed, scale.shape)
    old, new = jax.lax.map(log_density, jnp.stack([anchored.radial, moved]))
    probability = acceptance(new - old)
    accepted = noise.uniform(accept_seed, scale.shape) < probability
    return anchored._replace(radial=jnp.where(accepted, moved, anchored.radial)), probability
