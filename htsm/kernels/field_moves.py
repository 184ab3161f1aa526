"""Moves of the unobserved part of the field, and of the correlation's parameters.

Once a censored cell's nugget is drawn, its likelihood is a hard upper bound on z. Given the
bounds and the field at the exceedances, what remains is a truncated Gaussian field, whatever
the mixture.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.distributions.logarithms import log
from htsm.distributions.special import log_normal_pdf, normal_cdf
from htsm.kernels import noise
from htsm.kernels.metropolis import Walk, walk
from htsm.model.coordinates import Frame
from htsm.model.links import link_of
from htsm.model.probit import probit
from htsm.spatial.dense import DenseField, DensePrecision

# vector of global parameters -> (log prior, field)
Prior = Callable[[Array], tuple[Array, DenseField]]

_DEEPEST = -30.0  # Phi underflows not far below
_STEEPEST = 100.0
_HIGHEST = 7.0  # above it, Phi is too close to 1 to be inverted


class Truncation(NamedTuple):
    """Cells that are `pinned` keep their value; the others lie below `bound`."""

    pinned: Array
    bound: Array


def draw_truncation(seed: Array, frame: Frame, offset: Array) -> Truncation:
    link = link_of(frame.mixture)
    residual, uniform = link.residual(offset, frame.anchors), noise.uniform(seed, offset.shape)
    nugget = jnp.where(
        residual > _DEEPEST,
        probit(uniform * normal_cdf(residual)),
        -jnp.sqrt(residual**2 - 2 * jnp.log(uniform)),
    )
    bound = frame.field(link.offset_at(nugget, frame.anchors))
    return Truncation(frame.grid.exceeds, jnp.where(frame.grid.censored, bound, jnp.inf))


def gibbs_sweep(seed: Array, z: Array, truncation: Truncation, precision: DensePrecision) -> Array:
    """Draw each free cell from its truncated normal full conditional."""

    def visit(mean: Array, deviation: Array, given: Any) -> Array:
        old, (pinned, bound), uniform = given
        room = (bound - mean) / deviation
        new = mean + deviation * probit(uniform * normal_cdf(room))
        return jnp.where(pinned | ~(room > _DEEPEST), old, new)

    return precision.sweep(z, visit, (z, truncation, noise.uniform(seed, z.shape)))


def draw_slices(
    seed: Array, frame: Frame, offset: Array, truncation: Truncation
) -> tuple[Array, Array]:
    """Lower and upper bounds on every cell, within which only the field's prior remains.

    An exceedance gets a slice of its likelihood, unless that would be too thin to move in.
    """
    link, anchors = link_of(frame.mixture), frame.anchors
    reach = jnp.sqrt(
        link.residual(offset, anchors) ** 2 - 2 * log(noise.uniform(seed, offset.shape))
    )
    low, high = (frame.field(link.offset_at(end, anchors)) for end in (reach, -reach))
    low = jnp.where(truncation.pinned & ~jnp.isnan(low), low, -jnp.inf)
    high = jnp.where(anchors.steepness < _STEEPEST, high, -jnp.inf)
    return low, jnp.where(truncation.pinned, high, truncation.bound)


def reflect(z: Array, slices: tuple[Array, Array], precision: DensePrecision, sweeps: Any) -> Array:
    """Mirror each cell in its conditional mean, where its bounds allow.

    Successive sweeps carry a smooth disturbance onwards like a wave, where Gibbs sweeps would
    only let it diffuse. They renew the field's large scales, on which the mixture depends.
    """

    def visit(mean: Array, _: Array, given: Any) -> Array:
        old, (low, high) = given
        new = 2 * mean - old
        return jnp.where((low < new) & (new < high), new, old)

    return jax.lax.fori_loop(0, sweeps, lambda _, z: precision.sweep(z, visit, (z, slices)), z)


def walk_given_field(
    seed: Array,
    prior: Prior,
    vector: Array,
    field: DenseField,
    z: Array,
    proposal: Walk,
    block: Any,
    steps: Any,
    adapting: Array,
) -> tuple[Array, DenseField, Walk]:
    """Move the correlation with the field held fixed: best where exceedances abound."""

    def log_density(vector: Array) -> tuple[Array, DenseField]:
        log_prior, field = prior(vector)
        return log_prior + field.log_prob(z).sum(), field

    current = (prior(vector)[0] + field.log_prob(z).sum(), field)
    return walk(seed, log_density, vector, block, proposal, steps, adapting, current)


def field_from_ranks(field: DenseField, ranks: Array, z: Array, truncation: Truncation) -> Array:
    """Put each free cell at a rank of its truncated law given the sites before it."""

    def visit(mean: Array, deviation: Array, given: Any) -> Array:
        old, (pinned, bound), rank = given
        room = jnp.maximum((bound - mean) / deviation, _DEEPEST)
        new = jnp.minimum(mean + deviation * probit(rank * normal_cdf(room)), bound)
        return jnp.where(pinned, old, new)

    return field.generate(z.shape[1], visit, (z, truncation, ranks))


def _rank_density(field: DenseField, z: Array, truncation: Truncation) -> tuple[Array, Array]:
    """The log density of the ranks and the pinned cells, and the ranks.

    It is NaN where the ranks cannot be trusted, which stops a move both from and to there.
    """
    deviation, innovation = field.deviation[:, None], field.innovations(z)
    room = innovation + (truncation.bound - z) / deviation
    mass = normal_cdf(room)
    free = jnp.where((room > _DEEPEST) & (innovation < _HIGHEST), log(mass), jnp.nan)
    pinned = log_normal_pdf(innovation) - jnp.log(deviation)
    return jnp.where(truncation.pinned, pinned, free).sum(), normal_cdf(innovation) / mass


def walk_given_ranks(
    seed: Array,
    prior: Prior,
    vector: Array,
    field: DenseField,
    z: Array,
    truncation: Truncation,
    proposal: Walk,
    block: Any,
    steps: Any,
    adapting: Array,
) -> tuple[Array, tuple[DenseField, Array], Walk]:
    """Move the correlation and carry the free cells along: best under heavy censoring.

    Each free cell keeps its rank in its law given the sites before it, so it neither crosses
    its bound nor holds the correlation back.
    """
    density, ranks = _rank_density(field, z, truncation)

    def log_density(vector: Array) -> tuple[Array, tuple[DenseField, Array]]:
        log_prior, field = prior(vector)
        moved = field_from_ranks(field, ranks, z, truncation)
        return log_prior + _rank_density(field, moved, truncation)[0], (field, moved)

    current = (prior(vector)[0] + density, (field, z))
    return walk(seed, log_density, vector, block, proposal, steps, adapting, current)
