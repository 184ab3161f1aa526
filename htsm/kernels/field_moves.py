"""Moves of the field and of its correlation.

Each cell's likelihood is first replaced by bounds: a censored cell draws its nugget, and an
exceedance a slice of its density. What remains is a truncated Gaussian field, whatever the
mixture.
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
from htsm.spatial.field import Field, Precision

# vector of global parameters -> (log prior, field)
Prior = Callable[[Array], tuple[Array, Field]]

FARTHEST = 30.0  # a field beyond it, which only a bad start reaches, has no working scale
_DEEPEST = -30.0  # Phi underflows not far below
_HIGHEST = 7.0  # above it, Phi is too close to 1 to be inverted
_STEEPEST = 30.0  # an exceedance with a steeper likelihood has no room to move in


class Truncation(NamedTuple):
    """Cells that are `pinned` keep their value; the others lie between `low` and `high`."""

    pinned: Array
    low: Array
    high: Array


def draw_truncation(seed: Array, frame: Frame, offset: Array) -> Truncation:
    link, (exceeds, censored, *_), anchors = link_of(frame.mixture), frame.grid, frame.anchors
    residual, uniform = link.residual(offset, anchors), noise.uniform(seed, offset.shape)
    reach = jnp.sqrt(residual**2 - 2 * log(uniform))
    nugget = jnp.where(
        censored & (residual > _DEEPEST), probit(uniform * normal_cdf(residual)), -reach
    )
    low, high = (frame.field(link.offset_at(end, anchors)) for end in (reach, nugget))
    return Truncation(
        exceeds & (anchors.steepness > _STEEPEST),
        jnp.where(exceeds & ~jnp.isnan(low), low, -jnp.inf),
        jnp.where(exceeds | censored, high, jnp.inf),
    )


def _at_rank(mean: Array, deviation: Array, given: Any) -> Array:
    """The quantile of a truncated normal; a cell that cannot be placed keeps its value."""
    old, (pinned, low, high), rank = given
    below = normal_cdf((low - mean) / deviation)
    new = mean + deviation * probit(below + rank * (normal_cdf((high - mean) / deviation) - below))
    return jnp.where(~pinned & (low <= new) & (new <= high), new, old)


def gibbs_sweep(seed: Array, z: Array, truncation: Truncation, precision: Precision) -> Array:
    """Draw each free cell from its truncated normal full conditional."""
    return precision.sweep(z, _at_rank, (z, truncation, noise.uniform(seed, z.shape)))


def reflect(z: Array, truncation: Truncation, precision: Precision, sweeps: Any) -> Array:
    """Mirror each cell in its conditional mean, where its bounds allow.

    Successive sweeps carry a smooth disturbance onwards like a wave, where Gibbs sweeps would
    only let it diffuse. They renew the field's large scales, on which the mixture depends.
    """
    bounds = truncation.low, jnp.where(truncation.pinned, -jnp.inf, truncation.high)

    def visit(mean: Array, _: Array, given: Any) -> Array:
        old, (low, high) = given
        new = 2 * mean - old
        return jnp.where((low < new) & (new < high), new, old)

    return jax.lax.fori_loop(0, sweeps, lambda _, z: precision.sweep(z, visit, (z, bounds)), z)


def walk_given_field(
    seed: Array,
    prior: Prior,
    vector: Array,
    field: Field,
    z: Array,
    proposal: Walk,
    block: Any,
    steps: Any,
    adapting: Array,
    total: Callable[[Array], Array],
) -> tuple[Array, Field, Walk]:
    """Move the correlation with the field held fixed: best where exceedances abound."""

    def log_density(vector: Array) -> tuple[Array, Field]:
        log_prior, field = prior(vector)
        return total(log_prior + field.log_prob(z).sum()), field

    current = (total(prior(vector)[0] + field.log_prob(z).sum()), field)
    return walk(seed, log_density, vector, block, proposal, steps, adapting, current)


def field_from_ranks(field: Field, ranks: Array, z: Array, truncation: Truncation) -> Array:
    """Put each free cell at a rank of its truncated law given the sites before it."""
    return field.generate(z.shape[1], _at_rank, (z, truncation, ranks))


def _rank_density(field: Field, z: Array, truncation: Truncation) -> tuple[Array, Array]:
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


def walk_given_ranks(
    seed: Array,
    prior: Prior,
    vector: Array,
    field: Field,
    z: Array,
    truncation: Truncation,
    proposal: Walk,
    block: Any,
    steps: Any,
    adapting: Array,
    total: Callable[[Array], Array],
) -> tuple[Array, tuple[Field, Array], Walk]:
    """Move the correlation and carry the free cells along: best under heavy censoring.

    Each free cell keeps its rank in its law given the sites before it, so it neither crosses
    its bound nor holds the correlation back.
    """
    density, ranks = _rank_density(field, z, truncation)

    def log_density(vector: Array) -> tuple[Array, tuple[Field, Array]]:
        log_prior, field = prior(vector)
        moved = field_from_ranks(field, ranks, z, truncation)
        return total(log_prior + _rank_density(field, moved, truncation)[0]), (field, moved)

    current = (total(prior(vector)[0] + density), (field, z))
    return walk(seed, log_density, vector, block, proposal, steps, adapting, current)
