"""The gradient of the density in anchored coordinates, by hand and in 32 bits.

The force of a Hamiltonian trajectory is the gradient that steers it. Any is valid if the exact
density decides on its end. This one differs from the exact gradient by about 1e-4, at a fraction
of the cost. It differentiates `Frame.cell_terms` in the anchored coordinate, the anchor's position,
and the logs of its steepness and of the width; JAX differentiates the link, the mixture, the margin
and the field.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Regressions
from htsm.dependence.links import Link
from htsm.dependence.soft_bound import LOGISTIC
from htsm.inference.mcmc.hmc.nearby import log_prob
from htsm.model.coordinates import anchored as coordinates
from htsm.model.coordinates import long_tail
from htsm.model.coordinates.anchored import BOUND_SPAN, SHORT, Frame, Latents, staying_of
from htsm.model.coordinates.cells import Layout, transform
from htsm.model.parts import Parts
from htsm.products import once
from htsm.special import log, log_normal_pdf, normal_cdf, softplus, split_depth

_STEEPNESS = 1e-6, 1e8  # beyond these, the force no longer changes


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(jnp.float32) if a.dtype == float else a, tree)


class _Slopes(NamedTuple):
    """Derivatives in the anchored coordinate, the position, the log steepness and the log width."""

    anchored: Array
    position: Array
    steepness: Array
    width: Array


class _Cells(NamedTuple):
    """`share` is the derivative of the log stiffness in the log steepness."""

    anchored: Array
    position: Array
    softness_squared: Array
    share: Array
    width: Array
    staying: Array


def _exceedance(link: Link, cells: _Cells) -> tuple[Array, _Slopes, _Slopes]:
    """The offset, its derivatives, and those of the log of the first of them."""
    v, position, soft, share, width, staying = cells
    kept = 1 / (1 + link.prior_precision * soft)
    lag = link.prior_precision * soft * kept * staying
    pinning = 1 / (1 + soft * width**-2)
    narrowed = jnp.sqrt(soft * pinning)
    # Derivatives in v, and in the logs of `narrowed` and of the stiffness.
    own, zero = narrowed * v, jnp.zeros_like(v)
    of_own, of_log_slope = (narrowed, own, zero), (zero, 1 + zero, zero)
    if link.skew:
        skew = long_tail.SKEW * link.skew * narrowed * pinning
        level, rate = (
            long_tail.TAIL / narrowed,
            long_tail.SKEW * long_tail.TAIL * link.skew * pinning,
        )
        change, by_skew = rate * (v - SHORT * skew), rate * (v - 2 * SHORT * skew)
        ratio, slope, curve = once(long_tail.logs(level, change))
        unit, by_level = narrowed / skew, long_tail.by_level(level, change, slope)
        own, sag = unit * ratio, unit * (slope * by_skew - ratio)
        of_own = long_tail.TAIL * slope, own - unit * by_level + 3 * sag, 2 * sag
        of_log_slope = curve * rate, curve * (3 * by_skew - level - change), 2 * curve * by_skew

    def slopes(of: tuple[Array, Array, Array], position: Array, steepness: Array) -> _Slopes:
        steepness += share * (of[2] - pinning * of[1])
        return _Slopes(of[0], position, steepness, (1 - pinning) * of[1])

    lagging = 2 * position * lag * kept * share
    return own - position * lag, slopes(of_own, -lag, lagging), slopes(of_log_slope, zero, zero)


def _other(link: Link, cells: _Cells, censored: Array) -> tuple[Array, _Slopes, _Slopes]:
    """The same for a censored or missing cell."""
    v, position, soft, share, width, staying = cells
    short, span = censored * (SHORT * link.skew) * soft, BOUND_SPAN * width
    sharp = censored * (LOGISTIC * span) ** 2
    squeeze = jnp.sqrt(soft / (soft + sharp))
    rest, distance = 1 - squeeze**2, position * staying - short
    d_short, d_squeeze = -2 * share * short, -share * rest
    depth, beyond = split_depth((distance - width * v) * (1 / span), 40.0)
    gap, rising = softplus(depth)
    ratio = gap / squeeze
    falling = -jnp.expm1(-ratio)
    log_falling, odds = once(log(falling) + beyond), (1 - falling) / falling
    slope, bound = rising * (1 + odds), span * squeeze
    curve = (odds * rising / squeeze - (1 - rising)) * (1 / span)
    below, by_squeeze = bound * (ratio + log_falling), bound * (odds * ratio - log_falling)
    d_offset = (slope - 1) * d_short + by_squeeze * d_squeeze
    d_log_slope = curve * d_short + odds * ratio * d_squeeze
    widening = slope * distance - below - by_squeeze * rest
    return (
        -short - below,
        _Slopes(slope * width, -slope * staying, d_offset, widening),
        _Slopes(
            curve * width, -curve * staying, d_log_slope, 1 + curve * distance - odds * ratio * rest
        ),
    )


def _hazard(residual: Array) -> Array:
    """The derivative of log Phi, which nears -x - 1 / x far below zero."""
    inside, far = jnp.clip(residual, -10.0, 10.0), jnp.minimum(residual, -10.0)
    ratio = jnp.exp(log_normal_pdf(inside)) / normal_cdf(inside)
    return jnp.where(residual < 10, ratio - (far + 10) - (1 / far + 0.1), 0.0)


def _cell_force(
    frame: Frame, anchored: Array, deviation: Array, field: Regressions
) -> tuple[_Slopes, Array]:
    """With the Gaussian field."""
    link, (exceeds, censored, *_) = frame.mixture.link, frame.layout
    width = link.stretch * deviation[:, None]
    anchors = frame.anchors._replace(steepness=jnp.clip(frame.anchors.steepness, *_STEEPNESS))
    shape = anchored.shape
    given = anchored, anchors, width, staying_of(frame.layout, width), exceeds, censored, frame.bend
    # Flat arrays fill whole vectors, however few the replicates.
    flat = jax.tree.map(lambda a: jnp.broadcast_to(a, shape).ravel(), _single(given))
    anchored, anchors, width, staying, exceeds, censored, bend = once(flat)
    position, steepness = anchors
    soft = 1 / (steepness**2 + bend**2)
    cells = _Cells(anchored, position, soft, steepness**2 * soft, width, staying)
    offset, of_offset, of_log_slope = jax.tree.map(
        lambda a, b: jnp.where(exceeds, a, b),
        _exceedance(link, cells),
        _other(link, cells, censored.astype(jnp.float32)),
    )
    offset = once(offset)

    def prior(k: Array) -> tuple[Array, Array]:
        z, slope = link.field(k)
        values = jax.lax.stop_gradient(z.reshape(shape))
        pull = field.transposed(field.innovations(values))
        return (jnp.log(slope) - pull.ravel() * z).sum(), values

    def likelihood(offset: Array, steepness: Array) -> Array:
        residual = link.residual(offset, anchors._replace(steepness=steepness))
        score = jnp.where(exceeds, -residual, jnp.where(censored, _hazard(residual), 0.0))
        return (jax.lax.stop_gradient(score) * residual).sum()

    in_field, z = jax.grad(prior, has_aux=True)(position + offset)
    in_offset, in_steepness = jax.grad(likelihood, (0, 1))(offset, steepness)
    in_field, in_offset = once((in_field, in_field + in_offset))
    direct = 0.0, in_field, steepness * in_steepness, 0.0
    terms = zip(direct, of_offset, of_log_slope, strict=True)
    return _Slopes(*(once(own + in_offset * a + b).reshape(shape) for own, a, b in terms)), z


def _tangent_density(
    parts: Parts, layout: Layout, anchored: Latents, deviation: Array, field: Regressions
) -> Array:
    """A number with nearly the gradient of `log_density`, though not its value.

    `field` is in 32 bits. `layout.long_tail` must hold, and `layout.staying` be set if
    `deviation` moves.
    """
    mixture, observed = parts.mixture, transform(parts, layout, anchored.readings)
    radial, log_slope = coordinates.stored_radial(mixture, layout, observed.x, anchored.radial)
    # Spread out beforehand, these have gradients that are plain sums, which are far quicker.
    given = observed.x, mixture.link.radial(radial, mixture.radial())[0], mixture.tau
    anchors = mixture.link.anchors(*map(once, jnp.broadcast_arrays(*given)))
    fixed = Frame(mixture, layout, jax.lax.stop_gradient(anchors))
    force, z = _cell_force(fixed, *jax.lax.stop_gradient((anchored.cells, deviation, field)))
    position, steepness = anchors
    cells = force.anchored * anchored.cells + force.position * position
    cells = cells + force.steepness * log(steepness)
    innovations = once(jax.lax.stop_gradient(field).innovations(z))
    sites = force.width.sum(1) * jnp.log(deviation)
    sites += ((innovations**2).sum(1) - z.shape[1]) * jnp.log(field.deviation)
    scaled = once(innovations / jax.lax.stop_gradient(field.deviation)[:, None])
    cells -= scaled * field._replace(deviation=jnp.ones_like(field.deviation)).innovations(z)
    others = coordinates.radial_log_prob(mixture, radial) + log_slope
    nugget = layout.exceeds.sum() * jnp.log(mixture.tau)
    return cells.sum() + sites.sum() + others.sum() + observed.log_jacobian.sum() - nugget


def steering_density(
    parts: Parts, layout: Layout, anchored: Latents, deviation: Array, field: Regressions
) -> Array:
    """A number whose gradient is the force: by hand where the link allows, and otherwise JAX's."""
    if parts.mixture.link.hand_derived_force:
        return _tangent_density(parts, layout, anchored, deviation, field)
    return coordinates.log_density(parts, layout, anchored, deviation, partial(log_prob, field))[0]
