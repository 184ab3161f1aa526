"""Rounded readings in the moves of the field.

With its nugget held fixed, a rounded exceedance only bounds the field from both sides. So it
moves like a censored cell, and its place in its interval follows.
"""

import jax
import jax.numpy as jnp
from jax import Array

from htsm.kernels.field_moves import Truncation
from htsm.model.coordinates import Frame, Latents
from htsm.model.levels import FARTHEST_PLACE, Grid, levels, places_at
from htsm.model.links import link_of
from htsm.model.parts import Parts


def _rounded(parts: Parts, grid: Grid) -> Array:
    found = parts.peaks.exceedances
    return grid.place(found.high > found.low, False)


def widened(truncation: Truncation, parts: Parts, frame: Frame, stored: Latents) -> Truncation:
    link, grid = link_of(parts.mixture), frame.grid
    residual = link.residual(stored.cells, frame.anchors)

    def bound(place: Array) -> Array:
        end = Frame.of(parts, grid, stored._replace(places=jnp.full(grid.row.shape, place)))
        z = end.field(link.offset_at(residual, end.anchors))
        return jnp.where(jnp.isnan(z), place * jnp.inf, z)

    low, high = jax.lax.map(bound, jnp.array([-FARTHEST_PLACE, FARTHEST_PLACE]))
    pairs = zip((False, low, high), truncation, strict=True)
    return Truncation(*(jnp.where(_rounded(parts, grid), new, old) for new, old in pairs))


def followed(parts: Parts, frame: Frame, before: Latents, after: Latents) -> Latents:
    """`after`, whose offsets are in the old `frame`, with each reading moved as its field was."""
    mixture, grid, link = parts.mixture, frame.grid, link_of(parts.mixture)
    residual = link.residual(before.cells, frame.anchors)
    change = mixture.tau * (residual - link.residual(after.cells, frame.anchors))
    places = places_at(parts, grid.take(levels(parts, grid, before.places).x + change))
    moved = _rounded(parts, grid) & (after.cells != before.cells)
    taken = grid.take(moved) & parts.peaks.exceedances.valid & jnp.isfinite(places)
    after = after._replace(places=jnp.where(taken, places, before.places))  # type: ignore[arg-type]
    offset = link.offset_at(residual, Frame.of(parts, grid, after).anchors)
    offset = jnp.where(jnp.isfinite(offset), offset, before.cells)
    return after._replace(cells=jnp.where(moved, offset, after.cells))
