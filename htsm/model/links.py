"""What anchored coordinates need to know about each link.

A link has a working scale k for the field. On it each cell has an anchor, near which the smooth
process meets the cell's level x, and the cell is stored as its offset from that anchor. The
nugget's residual (x - R g(z)) / tau follows from the offset with no cancellation, even at
x = 1e20, where it could be recovered from neither z nor R g(z).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.distributions.logarithms import log
from htsm.distributions.mixture import Link, ScaleMixture
from htsm.distributions.special import normal_cdf
from htsm.model.levels import Grid
from htsm.model.probit import probit_of_logit
from htsm.model.wall import distance_from_wall, offset_from_wall


class Anchors(NamedTuple):
    """
    Attributes:
        position: the anchor, on the working scale.
        steepness: nugget deviations for each unit of offset, at the anchor.
    """

    position: Array
    steepness: Array


@jax.custom_jvp
def _positive(a: Array) -> Array:
    """A positive stand-in for a: it solves A - 1 / A = a."""
    size = jnp.abs(a)
    larger = jnp.where(size > 1e100, size, 0.5 * (size + jnp.sqrt(size**2 + 4)))
    return jnp.where(a < 0, 1 / larger, larger)


_positive.defjvps(lambda da, found, _: da * (1 - 1 / (1 + found**2)))


class ParetoLink:
    """R g(z) = R + R exp(k), with k = logit Phi(z). R is stored as log log R."""

    stretch = 1.8  # a typical dk / dz
    prior_precision = 3 / math.pi**2
    bend = 1.5  # how much steeper than at the anchor the likelihood gets, within its reach
    skew = 1.0  # the residual's second derivative in the offset, over its first
    typical_tau = 1.5

    field = staticmethod(probit_of_logit)

    @staticmethod
    def working(z: Array) -> Array:
        tail = normal_cdf(-jnp.abs(z))
        return jnp.sign(z) * log((1 - tail) / tail)

    @staticmethod
    def anchors(x: Array, radial: Array, tau: Array) -> Anchors:
        steepness = _positive((x - radial) * (1 / tau))
        return Anchors(log(steepness * (tau / radial)), steepness)

    @staticmethod
    def residual(offset: Array, anchors: Anchors) -> Array:
        return -1 / anchors.steepness - anchors.steepness * jnp.expm1(offset)

    @staticmethod
    def offset_at(residual: Array, anchors: Anchors) -> Array:
        return jnp.log1p(-(residual + 1 / anchors.steepness) / anchors.steepness)

    @staticmethod
    def radial(stored: Array, mixture: ScaleMixture) -> tuple[Array, Array]:
        """R, and log dR / d stored."""
        log_radial = jnp.exp(stored)
        return jnp.exp(log_radial), log_radial + stored

    @staticmethod
    def log_excess(stored: Array) -> Array:
        """The log of R's excess over its lower bound."""
        return jnp.exp(stored) + jnp.log(-jnp.expm1(-jnp.exp(stored)))

    @staticmethod
    def with_log_excess(log_excess: Array) -> Array:
        return jnp.log(jax.nn.softplus(log_excess))

    @staticmethod
    def log_size_at(prob_below: Array, mixture: ScaleMixture) -> Array:
        """Roughly how the log of the threshold's level follows the law of R."""
        return 0.85 * jnp.log(mixture.radial().icdf(prob_below))

    @staticmethod
    def _radial_wall(x: Array, grid: Grid, mixture: ScaleMixture) -> tuple[Array, Array, Array]:
        """The smooth process is at least R, so R ends at the replicate's lowest level."""
        lowest = x.min(axis=0)
        observed = (grid.exceeds | grid.censored).any(axis=0)
        log_lowest = jnp.log(lowest)
        steepness = jnp.where(observed, lowest * log_lowest / mixture.tau, 0.0)
        prior_scale = jnp.log(mixture.radial().icdf(1 - math.exp(-1)))
        return jnp.log(log_lowest), steepness, jnp.log(prior_scale)

    @classmethod
    def stored_radial(
        cls, anchored: Array, x: Array, grid: Grid, mixture: ScaleMixture
    ) -> tuple[Array, Array]:
        """The stored R at this anchored coordinate, and the log of its derivative."""
        wall, steepness, centre = cls._radial_wall(x, grid, mixture)
        offset, slope = offset_from_wall(anchored + centre - wall, steepness, 1.0)
        return wall + offset, jnp.log(slope)

    @classmethod
    def anchored_radial(cls, stored: Array, x: Array, grid: Grid, mixture: ScaleMixture) -> Array:
        wall, steepness, centre = cls._radial_wall(x, grid, mixture)
        return distance_from_wall(stored - wall, steepness, 1.0) + wall - centre

    @staticmethod
    def starting_radial(x: Array, grid: Grid, mixture: ScaleMixture) -> Array:
        """A stored R under which about the observed share of each replicate exceeds."""
        share = (grid.exceeds.sum(0) + 0.5) / ((grid.exceeds | grid.censored).sum(0) + 2)
        log_lowest = jnp.log(x.min(axis=0))
        return jnp.log(jnp.maximum(log_lowest + jnp.log(share) - 0.2, 0.2 * log_lowest))


class IdentityLink:
    """R g(z) = R k, with k = z. R is stored as the log of its excess over its lower bound."""

    stretch = 1.0
    prior_precision = 1.0
    bend = 0.0
    skew = 0.0
    typical_tau = 0.3

    @staticmethod
    def field(k: Array) -> tuple[Array, Array]:
        return k, jnp.ones_like(k)

    @staticmethod
    def working(z: Array) -> Array:
        return z

    @staticmethod
    def anchors(x: Array, radial: Array, tau: Array) -> Anchors:
        return Anchors(x / radial, jnp.broadcast_to(radial / tau, x.shape))

    @staticmethod
    def residual(offset: Array, anchors: Anchors) -> Array:
        return -anchors.steepness * offset

    @staticmethod
    def offset_at(residual: Array, anchors: Anchors) -> Array:
        return -residual / anchors.steepness

    @staticmethod
    def radial(stored: Array, mixture: ScaleMixture) -> tuple[Array, Array]:
        return getattr(mixture.radial().support, "lower_bound", 0.0) + jnp.exp(stored), stored

    @staticmethod
    def log_excess(stored: Array) -> Array:
        return stored

    with_log_excess = log_excess

    @staticmethod
    def log_size_at(prob_below: Array, mixture: ScaleMixture) -> Array:
        return jnp.zeros(())

    @staticmethod
    def _log_size(x: Array, grid: Grid) -> Array:
        """Exceedances pin z = x / R, so R follows their typical size."""
        mean_square = jnp.where(grid.exceeds, x * x, 0.0).sum(0) / (grid.exceeds.sum(0) + 1)
        return 0.5 * jnp.log1p(mean_square)

    @classmethod
    def stored_radial(
        cls, anchored: Array, x: Array, grid: Grid, mixture: ScaleMixture
    ) -> tuple[Array, Array]:
        return anchored + cls._log_size(x, grid), jnp.zeros_like(anchored)

    @classmethod
    def anchored_radial(cls, stored: Array, x: Array, grid: Grid, mixture: ScaleMixture) -> Array:
        return stored - cls._log_size(x, grid)

    @classmethod
    def starting_radial(cls, x: Array, grid: Grid, mixture: ScaleMixture) -> Array:
        return cls._log_size(x, grid) - 0.4


def link_of(mixture: ScaleMixture) -> type[ParetoLink] | type[IdentityLink]:
    return ParetoLink if mixture.link is Link.PARETO else IdentityLink
