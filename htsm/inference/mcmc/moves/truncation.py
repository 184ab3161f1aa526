"""Data augmentation that leaves a truncated Gaussian field, whatever the mixture.

Given its nugget, a censored cell only bounds the field from above. Given a slice under its
likelihood, an exceedance bounds it from both sides; and so does a rounded one, given its nugget.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Field, Precision
from htsm.inference import noise
from htsm.model.coordinates.anchored import Frame, Latents
from htsm.model.coordinates.cells import FARTHEST_FRACTION, Layout, fractions_at, transform
from htsm.model.parts import Parts
from htsm.special import log, log_normal_pdf, normal_cdf, probit

FARTHEST = 30.0  # a field beyond it, which only a bad start reaches, has no working scale
_DEEPEST = -30.0  # Phi underflows not far below
_HIGHEST = 7.0  # above it, Phi is too close to 1 to be inverted
_STEEPEST = 30.0  # an exceedance with a steeper likelihood has no room to move in


class Truncation(NamedTuple):
    """Cells that are `pinned` keep their value; the others lie between `low` and `high`."""

    pinned: Array
    low: Array
    high: Array


def draw_nuggets(seed: Array, frame: Frame, offset: Array) -> tuple[Array, Array]:
    """The largest residual in a cell's slice; and a censored cell's nugget, or the smallest."""
    residual = frame.mixture.link.residual(offset, frame.anchors)
    uniform, censored = noise.uniform(seed, offset.shape), frame.layout.censored
    half_width = jnp.sqrt(residual**2 - 2 * log(uniform))
    return half_width, jnp.where(
        censored & (residual > _DEEPEST), probit(uniform * normal_cdf(residual)), -half_width
    )


def truncation_at(frame: Frame, half_width: Array, nugget: Array) -> Truncation:
    link, (exceeds, censored, *_), anchors = frame.mixture.link, frame.layout, frame.anchors
    low, high = (frame.field(link.offset_at(end, anchors)) for end in (half_width, nugget))
    return Truncation(
        exceeds & (anchors.steepness > _STEEPEST),
        jnp.where(exceeds & ~jnp.isnan(low), low, -jnp.inf),
        jnp.where(exceeds | censored, high, jnp.inf),
    )


def at_rank(mean: Array, deviation: Array, given: Any) -> Array:
    """The quantile of a truncated normal; a cell that cannot be placed keeps its value."""
    old, (pinned, low, high), rank = given
    below = normal_cdf((low - mean) / deviation)
    new = mean + deviation * probit(below + rank * (normal_cdf((high - mean) / deviation) - below))
    return jnp.where(~pinned & (low <= new) & (new <= high), new, old)


def gibbs_sweep(seed: Array, z: Array, truncation: Truncation, precision: Precision) -> Array:
    """Draw each free cell from its truncated normal full conditional."""
    return precision.sweep(z, at_rank, (z, truncation, noise.uniform(seed, z.shape)))


def reflect(z: Array, truncation: Truncation, precision: Precision, sweeps: Any) -> Array:
    """Overrelaxation: mirror each cell in its conditional mean, where its bounds allow.

    Successive sweeps carry a smooth disturbance onwards like a wave, where Gibbs sweeps would
    only let it diffuse. They renew the field's large scales, on which the mixture depends.
    """
    bounds = truncation.low, jnp.where(truncation.pinned, -jnp.inf, truncation.high)

    def visit(mean: Array, _: Array, given: Any) -> Array:
        old, (low, high) = given
        new = 2 * mean - old
        return jnp.where((low < new) & (new < high), new, old)

    return jax.lax.fori_loop(0, sweeps, lambda _, z: precision.sweep(z, visit, (z, bounds)), z)


def field_from_ranks(field: Field, ranks: Array, z: Array, truncation: Truncation) -> Array:
    """Put each free cell at a rank of its truncated law given the sites before it."""
    return field.generate(z.shape[1], at_rank, (z, truncation, ranks))


def rank_density(field: Field, z: Array, truncation: Truncation) -> tuple[Array, Array]:
    """The log density of the ranks and the pinned cells, and the ranks.

    It is NaN where the ranks cannot be trusted, which stops a move both from and to there.
    """
    deviation, innovation = field.deviation[:, None], field.innovations(z)
    below, up_to = (normal_cdf(innovation + (end - z) / deviation) for end in truncation[1:])
    mass = up_to - below
    trusted = (innovation > _DEEPEST) & (innovation < _HIGHEST) & (mass > 1e-9 * up_to)
    pinned = log_normal_pdf(innovation) - jnp.log(deviation)
    density = jnp.where(truncation.pinned, pinned, jnp.where(trusted, log(mass), jnp.nan))
    return density.sum(), (normal_cdf(innovation) - below) / mass


def _rounded(parts: Parts, layout: Layout) -> Array:
    found = parts.peaks.exceedances
    return layout.place(found.high > found.low, False)


def widened(truncation: Truncation, parts: Parts, frame: Frame, stored: Latents) -> Truncation:
    """With each rounded reading free to move through its interval."""
    link, layout = parts.mixture.link, frame.layout
    residual = link.residual(stored.cells, frame.anchors)

    def bound(fraction: Array) -> Array:
        end = Frame.of(
            parts, layout, stored._replace(readings=jnp.full(layout.row.shape, fraction))
        )
        z = end.field(link.offset_at(residual, end.anchors))
        return jnp.where(jnp.isnan(z), fraction * jnp.inf, z)

    low, high = jax.lax.map(bound, jnp.array([-FARTHEST_FRACTION, FARTHEST_FRACTION]))
    pairs = zip((False, low, high), truncation, strict=True)
    return Truncation(*(jnp.where(_rounded(parts, layout), new, old) for new, old in pairs))


def followed(parts: Parts, frame: Frame, before: Latents, after: Latents) -> Latents:
    """`after`, whose offsets are in the old `frame`, with each reading moved as its field was."""
    mixture, layout, link = parts.mixture, frame.layout, parts.mixture.link
    residual = link.residual(before.cells, frame.anchors)
    change = mixture.tau * (residual - link.residual(after.cells, frame.anchors))
    fractions = fractions_at(
        parts, layout.take(transform(parts, layout, before.readings).x + change)
    )
    moved = _rounded(parts, layout) & (after.cells != before.cells)
    taken = layout.take(moved) & parts.peaks.exceedances.valid & jnp.isfinite(fractions)
    after = after._replace(readings=jnp.where(taken, fractions, before.readings))  # type: ignore[arg-type]
    offset = link.offset_at(residual, Frame.of(parts, layout, after).anchors)
    offset = jnp.where(jnp.isfinite(offset), offset, before.cells)
    return after._replace(cells=jnp.where(moved, offset, after.cells))
