"""Anchored coordinates, and the model's density in them.

Each latent value is held relative to what its observation allows, so that it follows when a
global parameter moves. The change of variables is triangular, with a diagonal Jacobian: the
posterior stays the paper's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.distributions.logarithms import log
from htsm.distributions.mixture import ScaleMixture
from htsm.distributions.special import log_normal_cdf, log_normal_pdf
from htsm.model.levels import Grid, Levels, levels
from htsm.model.links import Anchors, link_of
from htsm.model.parts import Parts
from htsm.model.wall import distance_from_wall, offset_from_wall

REACH = 2.0  # the width of a wall, in anchored coordinates
SHORT = 2.4  # in units of 1 / steepness^2; it leaves the nugget's score least variable
BEND = 0.6


def _hypot(size: Array, floor: float) -> Array:
    return size * jnp.sqrt(1 + (floor / size) ** 2)


def _bend(value: Array, skew: Array) -> tuple[Array, Array]:
    """value - skew * value^2 / 2 near zero, and straight lines far from it; with its slope."""
    t = skew * value / BEND
    root = jnp.sqrt(1 + t * t)
    return value * (1 - BEND * t / (1 + root)), 1 - BEND * t / root


def _unbend(bent: Array, skew: Array) -> Array:
    t = skew * bent / BEND
    root = jnp.sqrt(1 - 2 * BEND * t + t * t)
    return bent * (1 + BEND * (t - 2 * BEND) / (1 + root)) / (1 - BEND**2)


def staying_of(grid: Grid, width: Array) -> Array:
    """Other cells follow in replicates where many cells exceed, which keeps the field smooth."""
    pull = jnp.where(grid.exceeds, 1 / width**2, 0.0).sum(0)
    return 1 / (1 + pull / (3 + 0.035 * len(width)))


class Latents(NamedTuple):
    """The latent variables, either as stored (see `links`) or in anchored coordinates.

    Attributes:
        radial: (replicates,).
        cells: (sites, replicates).
        places: (exceedances,), where rounded readings lie in their intervals; or None.
    """

    radial: Array
    cells: Array
    places: Array | None


class _Shape(NamedTuple):
    """An exceedance lies at `centre + narrowed * bend(v, skew)`. Another cell lies at
    `width * v + shift` from `centre`, until it nears a wall of steepness `wall` there."""

    centre: Array
    narrowed: Array
    skew: Array
    width: Array
    shift: Array
    wall: Array


class Frame(NamedTuple):
    """The cells' anchors, at one value of the global parameters and of each R."""

    mixture: ScaleMixture
    grid: Grid
    anchors: Anchors

    @classmethod
    def at(cls, mixture: ScaleMixture, grid: Grid, x: Array, stored_radial: Array) -> "Frame":
        link = link_of(mixture)
        radial, _ = link.radial(stored_radial, mixture)
        return cls(mixture, grid, link.anchors(x, radial, mixture.tau))

    @classmethod
    def of(cls, parts: Parts, grid: Grid, stored: Latents) -> "Frame":
        return cls.at(parts.mixture, grid, levels(parts, grid, stored.places).x, stored.radial)

    def field(self, offset: Array) -> Array:
        return link_of(self.mixture).field(self.anchors.position + offset)[0]

    def offset(self, z: Array) -> Array:
        return link_of(self.mixture).working(z) - self.anchors.position

    def log_likelihood(self, offset: Array) -> Array:
        """Of each cell's level, given the smooth process."""
        residual = link_of(self.mixture).residual(offset, self.anchors)
        exact = log_normal_pdf(jnp.where(self.grid.exceeds, residual, 0.0))
        below = log_normal_cdf(jnp.where(self.grid.censored, residual, 0.0))
        below = jnp.where(self.grid.censored, below, 0.0)
        return jnp.where(self.grid.exceeds, exact - jnp.log(self.mixture.tau), below)

    def _shape(self, deviation: Array) -> _Shape:
        link, (position, steepness) = link_of(self.mixture), self.anchors
        width = link.stretch * deviation[:, None]
        stiffness = _hypot(steepness, link.bend)

        # An exceedance follows its anchor as far as the likelihood outweighs the prior.
        softness = 1 / stiffness
        lag = link.prior_precision * softness**2
        lag = -position * lag / (1 + lag)
        narrowed = softness * jax.lax.rsqrt(1 + (softness / width) ** 2)
        skew = link.skew * narrowed * (narrowed * steepness) ** 2
        staying = staying_of(self.grid, width)

        # A bent likelihood and a falling prior both put the mass just short of the anchor.
        short = jnp.where(self.grid.censored, SHORT * link.skew * softness**2, 0.0)
        centre = jnp.where(self.grid.exceeds, lag * staying - SHORT * skew * narrowed, -short)
        wall = jnp.where(self.grid.censored, stiffness, 0.0)
        return _Shape(centre, narrowed, skew, width, short - position * staying, wall)

    def from_anchored(self, anchored: Array, deviation: Array) -> tuple[Array, Array]:
        """Offsets, and their derivatives in the anchored coordinates.

        `deviation`, (sites,), is that of the field at each site given the others. Any positive
        values are valid; the true ones give each coordinate a deviation near 1.
        """
        centre, narrowed, skew, width, shift, wall = self._shape(deviation)
        exceeds = self.grid.exceeds
        distance = jnp.where(exceeds, 0.0, width * anchored + shift)
        offset, slope = offset_from_wall(distance, wall, REACH * width)
        bent, bent_slope = _bend(anchored, skew)
        return (
            centre + jnp.where(exceeds, narrowed * bent, offset),
            jnp.where(exceeds, narrowed * bent_slope, slope * width),
        )

    def to_anchored(self, offset: Array, deviation: Array) -> Array:
        centre, narrowed, skew, width, shift, wall = self._shape(deviation)
        free = (distance_from_wall(offset - centre, wall, REACH * width) - shift) / width
        return jnp.where(self.grid.exceeds, _unbend((offset - centre) / narrowed, skew), free)

    def cell_terms(self, anchored: Array, deviation: Array) -> tuple[Array, Array, Array]:
        """Offsets, the field, and each cell's log likelihood with the log of dz / d anchored."""
        offset, slope = self.from_anchored(anchored, deviation)
        z, field_slope = link_of(self.mixture).field(self.anchors.position + offset)
        return offset, z, self.log_likelihood(offset) + log(slope * field_slope)


def radial_log_prob(mixture: ScaleMixture, stored: Array) -> Array:
    radial, log_slope = link_of(mixture).radial(stored, mixture)
    return mixture.radial().log_prob(radial) + log_slope


def latent_fields(parts: Parts, stored: Latents) -> tuple[Array, Array]:
    """Z, as (replicates, sites) in the data's order, and R."""
    z = Frame.of(parts, Grid.of(parts.peaks), stored).field(stored.cells)
    radial, _ = link_of(parts.mixture).radial(stored.radial, parts.mixture)
    return z[jnp.argsort(parts.peaks.sites.order)].T, radial


def to_anchored(parts: Parts, grid: Grid, stored: Latents, deviation: Array) -> Latents:
    x = levels(parts, grid, stored.places).x
    radial = link_of(parts.mixture).anchored_radial(stored.radial, x, grid, parts.mixture)
    cells = Frame.at(parts.mixture, grid, x, stored.radial).to_anchored(stored.cells, deviation)
    return Latents(radial, cells, stored.places)


def replicate_log_density(
    mixture: ScaleMixture,
    grid: Grid,
    observed: Levels,
    anchored: Latents,
    deviation: Array,
    field_log_prob: Callable[[Array], Any],
) -> tuple[Array, Latents]:
    """(replicates,): each one's log density without the levels' Jacobian; and the stored form."""
    radial, log_slope = link_of(mixture).stored_radial(anchored.radial, observed.x, grid, mixture)
    frame = Frame.at(mixture, grid, observed.x, radial)
    offset, z, cells = frame.cell_terms(anchored.cells, deviation)
    density = cells.sum(0) + field_log_prob(z) + radial_log_prob(mixture, radial) + log_slope
    return density, Latents(radial, offset, anchored.places)


def log_density(
    parts: Parts,
    grid: Grid,
    anchored: Latents,
    deviation: Array,
    field_log_prob: Callable[[Array], Any],
) -> tuple[Array, Latents]:
    """log p(readings, anchored latents | global parameters), and the latents as stored."""
    observed = levels(parts, grid, anchored.places)
    density, stored = replicate_log_density(
        parts.mixture, grid, observed, anchored, deviation, field_log_prob
    )
    return density.sum() + observed.log_jacobian.sum(), stored
