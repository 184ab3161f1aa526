"""Anchored coordinates, and the model's density in them.

Each latent value is held relative to what its observation allows, so that it follows when a
global parameter moves. The change of variables is triangular, with a diagonal Jacobian: the
posterior stays the paper's. docs/method.md derives it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.links import Anchors
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.soft_bound import distance_from_bound, offset_from_bound
from htsm.model.coordinates import long_tail
from htsm.model.coordinates.cells import Layout, transform
from htsm.model.parts import Parts
from htsm.special import log, log_normal_cdf, log_normal_pdf

BOUND_SPAN = 2.0  # the width of a bound, in anchored coordinates
# How far short of its anchor a cell is centred, in units of 1 / steepness^2. This value leaves the
# nugget's score least variable.
SHORT = 2.4
_BEND = 0.6  # the most by which the slope of `_bend` departs from 1


def _hypot(size: Array, floor: Any) -> Array:
    return size * jnp.sqrt(1 + (floor / size) ** 2)


def _bend(value: Array, skew: Array) -> tuple[Array, Array]:
    """value - skew * value^2 / 2 near zero, and straight lines far from it; with its slope."""
    t = skew * value / _BEND
    root = jnp.sqrt(1 + t * t)
    return value * (1 - _BEND * t / (1 + root)), 1 - _BEND * t / root


def _unbend(bent: Array, skew: Array) -> Array:
    t = skew * bent / _BEND
    root = jnp.sqrt(1 - 2 * _BEND * t + t * t)
    return bent * (1 + _BEND * (t - 2 * _BEND) / (1 + root)) / (1 - _BEND**2)


def staying_of(layout: Layout, width: Array) -> Array:
    """(replicates,): the share of an anchor's movement that other cells do not follow.

    It is small where many cells exceed, so that the field moves as one and stays smooth.
    """
    if layout.staying is not None:
        return layout.staying
    pull = jnp.where(layout.exceeds, 1 / width**2, 0.0).sum(0)
    return 1 / (1 + pull / (3 + 0.035 * len(width)))


class Latents(NamedTuple):
    """The latent variables, either as stored (see `Link`) or in anchored coordinates.

    Attributes:
        radial: (replicates,).
        cells: (sites, replicates).
        readings: what the data leave unknown of x, as `transform` takes it; or None.
    """

    radial: Array
    cells: Array
    readings: Any


class _Shape(NamedTuple):
    """An exceedance lies at `centre + narrowed * bend(v, skew)`. Another cell lies at
    `width * v + shift` from `centre`, until it nears a bound of steepness `bound` there."""

    centre: Array
    narrowed: Array
    skew: Array
    width: Array
    shift: Array
    bound: Array


class Frame(NamedTuple):
    """The cells' anchors, at one value of the global parameters and of each R."""

    mixture: ScaleMixture
    layout: Layout
    anchors: Anchors

    @classmethod
    def at(cls, mixture: ScaleMixture, layout: Layout, x: Array, stored: Array) -> "Frame":
        link = mixture.link
        radial, _ = link.radial(stored, mixture.radial())
        return cls(mixture, layout, link.anchors(x, radial, mixture.tau))

    @classmethod
    def of(cls, parts: Parts, layout: Layout, stored: Latents) -> "Frame":
        return cls.at(
            parts.mixture, layout, transform(parts, layout, stored.readings).x, stored.radial
        )

    def field(self, offset: Array) -> Array:
        return self.mixture.link.field(self.anchors.position + offset)[0]

    def offset(self, z: Array) -> Array:
        return self.mixture.link.working(z) - self.anchors.position

    def log_likelihood(self, offset: Array) -> Array:
        """Of each cell's x, given the smooth process."""
        residual = self.mixture.link.residual(offset, self.anchors)
        exact = log_normal_pdf(jnp.where(self.layout.exceeds, residual, 0.0))
        below = log_normal_cdf(jnp.where(self.layout.censored, residual, 0.0))
        below = jnp.where(self.layout.censored, below, 0.0)
        return jnp.where(self.layout.exceeds, exact - jnp.log(self.mixture.tau), below)

    @property
    def long_tailed(self) -> bool:
        return self.layout.long_tail and self.mixture.link.skew > 0

    @property
    def bend(self) -> Array:
        own = jnp.asarray(self.mixture.link.bend)
        return jnp.where(self.layout.exceeds, long_tail.BEND, own) if self.long_tailed else own

    def _shape(self, deviation: Array) -> _Shape:
        link, (position, steepness) = self.mixture.link, self.anchors
        width = link.stretch * deviation[:, None]
        stiffness = _hypot(steepness, self.bend)

        # An exceedance follows its anchor as far as the likelihood outweighs the prior.
        softness = 1 / stiffness
        lag = link.prior_precision * softness**2
        lag = -position * lag / (1 + lag)
        narrowed = softness * jax.lax.rsqrt(1 + (softness / width) ** 2)
        sag: Any
        if self.long_tailed:
            skew, sag = long_tail.SKEW * link.skew * narrowed * (narrowed * stiffness) ** 2, 0.0
        else:
            skew = link.skew * narrowed * (narrowed * steepness) ** 2
            sag = SHORT * skew * narrowed
        staying = staying_of(self.layout, width)

        # A bent likelihood and a falling prior both put the mass just short of the anchor.
        short = jnp.where(self.layout.censored, SHORT * link.skew * softness**2, 0.0)
        centre = jnp.where(self.layout.exceeds, lag * staying - sag, -short)
        bound = jnp.where(self.layout.censored, stiffness, 0.0)
        return _Shape(centre, narrowed, skew, width, short - position * staying, bound)

    def from_anchored(self, anchored: Array, deviation: Array) -> tuple[Array, Array]:
        """Offsets, and their derivatives in the anchored coordinates.

        `deviation`, (sites,), is that of the field at each site given the others. Any positive
        values are valid; the true ones give each coordinate a deviation near 1.
        """
        centre, narrowed, skew, width, shift, bound = self._shape(deviation)
        exceeds = self.layout.exceeds
        distance = jnp.where(exceeds, 0.0, width * anchored + shift)
        offset, slope = offset_from_bound(distance, bound, BOUND_SPAN * width)
        if self.long_tailed:
            bent, bent_slope = long_tail.offset_at(anchored - SHORT * skew, narrowed, skew)
        else:
            bent, bent_slope = (narrowed * x for x in _bend(anchored, skew))
        return (
            centre + jnp.where(exceeds, bent, offset),
            jnp.where(exceeds, bent_slope, slope * width),
        )

    def to_anchored(self, offset: Array, deviation: Array) -> Array:
        centre, narrowed, skew, width, shift, bound = self._shape(deviation)
        free = (distance_from_bound(offset - centre, bound, BOUND_SPAN * width) - shift) / width
        if self.long_tailed:
            pinned = long_tail.value_at(offset - centre, narrowed, skew) + SHORT * skew
        else:
            pinned = _unbend((offset - centre) / narrowed, skew)
        return jnp.where(self.layout.exceeds, pinned, free)

    def cell_terms(self, anchored: Array, deviation: Array) -> tuple[Array, Array, Array]:
        """Offsets, the field, and each cell's log likelihood with the log of dz / d anchored."""
        offset, slope = self.from_anchored(anchored, deviation)
        z, field_slope = self.mixture.link.field(self.anchors.position + offset)
        return offset, z, self.log_likelihood(offset) + log(slope * field_slope)


def stored_radial(
    mixture: ScaleMixture, layout: Layout, x: Array, anchored: Array
) -> tuple[Array, Array]:
    return mixture.link.stored_radial(anchored, layout.cells(x), mixture.radial(), mixture.tau)


def radial_log_prob(mixture: ScaleMixture, stored: Array) -> Array:
    radial, log_slope = mixture.link.radial(stored, mixture.radial())
    return mixture.radial().log_prob(radial) + log_slope


def latent_fields(parts: Parts, stored: Latents) -> tuple[Array, Array]:
    """Z, as (replicates, sites) in the data's order, and R."""
    z = Frame.of(parts, Layout.of(parts), stored).field(stored.cells)
    radial, _ = parts.mixture.link.radial(stored.radial, parts.mixture.radial())
    return z[jnp.argsort(parts.peaks.sites.order)].T, radial


def to_anchored(parts: Parts, layout: Layout, stored: Latents, deviation: Array) -> Latents:
    x = transform(parts, layout, stored.readings).x
    mixture = parts.mixture
    radial = mixture.link.anchored_radial(
        stored.radial, layout.cells(x), mixture.radial(), mixture.tau
    )
    cells = Frame.at(mixture, layout, x, stored.radial).to_anchored(stored.cells, deviation)
    return Latents(radial, cells, stored.readings)


def replicate_log_density(
    mixture: ScaleMixture,
    layout: Layout,
    x: Array,
    anchored: Latents,
    deviation: Array,
    field_log_prob: Callable[[Array], Any],
) -> tuple[Array, Latents]:
    """(replicates,): each one's log density without the Jacobian of x; and the stored form."""
    radial, log_slope = stored_radial(mixture, layout, x, anchored.radial)
    frame = Frame.at(mixture, layout, x, radial)
    offset, z, cells = frame.cell_terms(anchored.cells, deviation)
    density = cells.sum(0) + field_log_prob(z) + radial_log_prob(mixture, radial) + log_slope
    return density, Latents(radial, offset, anchored.readings)


def log_density(
    parts: Parts,
    layout: Layout,
    anchored: Latents,
    deviation: Array,
    field_log_prob: Callable[[Array], Any],
) -> tuple[Array, Latents]:
    """log p(readings, anchored latents | global parameters), and the latents as stored."""
    x, log_jacobian = transform(parts, layout, anchored.readings)
    density, stored = replicate_log_density(
        parts.mixture, layout, x, anchored, deviation, field_log_prob
    )
    return density.sum() + log_jacobian.sum(), stored
