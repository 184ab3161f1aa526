"""The latent variables of the rank likelihood: where each exceedance lies on the scale of X.

Whatever a site's margin is, its exceedances have the order of their x, and its censored cells lie
below the lowest of them. That event is all that the likelihood uses (Hoff, 2007).

A height is asinh(x / UNIT), which is nearly log x, less its value at the mixture's own threshold.
So when the mixture changes, the share of X above a site's threshold stays, and so do the ratios
between exceedances, which the field has to explain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.margins.censoring.peaks import Peaks
from htsm.model.parts import Parts

UNIT = 0.1


class Heights(NamedTuple):
    """
    Attributes:
        exceedances: (exceedances,).
        thresholds: (sites,), in the data's order: that of a site's lowest exceedance; or 0 where
            it has none, or where the model states `prob_below`.
    """

    exceedances: Array
    thresholds: Array

    def warped(self, peaks: Peaks, pivot: Any, shift: Any, log_stretch: Any) -> "Heights":
        """Stretched about a height and then shifted, by numbers or by site. The order stays."""
        slope = jnp.broadcast_to(jnp.exp(log_stretch), self.thresholds.shape)
        intercept, site = pivot * (1 - slope) + shift, peaks.exceedances.site
        return Heights(
            jnp.where(peaks.exceedances.valid, intercept[site] + slope[site] * self.exceedances, 0),
            jnp.where(peaks.ranked > 0, intercept + slope * self.thresholds, 0.0),
        )


def origin(parts: Parts) -> Array:
    """(sites,): the asinh of the x that has the height 0."""
    below, counts = parts.prob_below, parts.peaks.ranked
    if not parts.states_rate:
        below = jnp.average(below, weights=counts)
    rate = jnp.where(below >= 0.5 - 1e-12, jnp.log1p(-below), jnp.nan)
    x, _ = parts.mixture.sampler_table().upper_quantile(jnp.atleast_1d(rate))
    return jnp.broadcast_to(jnp.arcsinh(x / UNIT), counts.shape)


def at_heights(peaks: Peaks, origins: Array, heights: Heights) -> tuple[Array, Array, Array]:
    """x at the exceedances and at the thresholds, and log dx / d height at the exceedances."""
    grown = jnp.exp(origins[peaks.exceedances.site] + heights.exceedances)
    log_slope = jnp.where(peaks.exceedances.valid, jnp.log(grown + 1 / grown), 0.0)
    return UNIT / 2 * (grown - 1 / grown), UNIT * jnp.sinh(origins + heights.thresholds), log_slope


def height_of(parts: Parts, x: Array) -> Array:
    """For x at the exceedances."""
    return jnp.arcsinh(x / UNIT) - origin(parts)[parts.peaks.exceedances.site]


def _itself(values: Array) -> Array:
    return values


class Ranking(NamedTuple):
    """Sums and extremes by rank and by site, over all the devices that share the exceedances."""

    parts: Parts
    shares: int = 1
    total: Callable[[Array], Array] = _itself
    largest: Callable[[Array], Array] = _itself

    @property
    def _length(self) -> int:
        peaks = self.parts.peaks
        return self.shares * len(peaks.exceedances.rank) + 2 * len(peaks.ranked) + 1

    def _top(self, values: Array, index: Array, length: int) -> Array:
        values = jnp.where(self.parts.peaks.exceedances.valid, values, -jnp.inf)
        return self.largest(jax.ops.segment_max(values, index, length))

    def top(self, values: Array) -> Array:
        """The largest value at each rank; -inf at an unused one."""
        return self._top(values, self.parts.peaks.exceedances.rank, self._length)

    def bottom(self, values: Array) -> Array:
        return -self.top(-values)

    def lowest(self, values: Array) -> Array:
        """(sites,); infinite where there is no exceedance."""
        peaks = self.parts.peaks
        return -self._top(-values, peaks.exceedances.site, len(peaks.ranked))

    def counts(self) -> tuple[Array, Array]:
        """For each exceedance, how many of its site's lie above it, and how many have its rank."""
        peaks, found = self.parts.peaks, self.parts.peaks.exceedances
        tied = self.total(jax.ops.segment_sum(1.0 * found.valid, found.rank, self._length))
        above = jnp.cumsum(peaks.ranked)[found.site] - jnp.cumsum(tied)[found.rank]
        return jnp.where(found.valid, above, 0.0), jnp.where(found.valid, tied[found.rank], 1.0)

    def with_thresholds(self, exceedances: Array) -> Heights:
        peaks, free = self.parts.peaks, not self.parts.states_rate
        thresholds = jnp.where((peaks.ranked > 0) & free, self.lowest(exceedances), 0.0)
        return Heights(jnp.where(peaks.exceedances.valid, exceedances, 0.0), thresholds)

    def typical(self, uniforms: Array) -> Heights:
        """Each exceedance at the tail probability of its rank, with ties broken at random."""
        parts, (above, tied) = self.parts, self.counts()
        counts = jnp.maximum(parts.peaks.ranked, 1)[parts.peaks.exceedances.site]
        share = jnp.append((above + tied * (0.25 + 0.5 * uniforms)) / counts, 1.0)
        rate = jnp.log1p(-jnp.mean(parts.prob_below))
        x, _ = parts.mixture.sampler_table().upper_quantile(jnp.log(share) + rate)
        return self.with_thresholds(jnp.arcsinh(x[:-1] / UNIT) - jnp.arcsinh(x[-1] / UNIT))

    def _steps(self) -> tuple[Array, Array]:
        """Which exceedances may have any height, and the typical gap below each of the others."""
        peaks, found, (above, tied) = self.parts.peaks, self.parts.peaks.exceedances, self.counts()
        first = (above + tied == peaks.ranked[found.site]) & (not self.parts.states_rate)
        return first, jnp.where(first, 0.3, tied / (above + tied))

    def from_gaps(self, free: Array) -> tuple[Heights, Array]:
        """For samplers that need no bounds: each exceedance lies a softplus above all those of a
        lower rank. The second result is the log of the Jacobian, with a law for the padding."""
        found, (first, unit) = self.parts.peaks.exceedances, self._steps()
        gaps = unit * jnp.where(first, free, jax.nn.softplus(free))
        rises = self.top(gaps)
        below = jnp.cumsum(jnp.where(jnp.isfinite(rises), rises, 0.0))
        start = jnp.where(found.valid, self.lowest(1.0 * found.rank)[found.site], 1).astype(int)
        log_slope = jnp.where(first, 0.0, jax.nn.log_sigmoid(free))
        heights = self.with_thresholds(below[found.rank - 1] - below[start - 1] + gaps)
        return heights, jnp.where(found.valid, log_slope, -0.5 * free**2).sum()

    def to_gaps(self, heights: Heights) -> Array:
        found, (first, unit) = self.parts.peaks.exceedances, self._steps()
        below = self.top(heights.exceedances)[found.rank - 1]
        gaps = (heights.exceedances - jnp.where(jnp.isfinite(below), below, 0.0)) / unit
        positive = jnp.maximum(gaps, 1e-12)
        free = jnp.where(first, gaps, positive + jnp.log(-jnp.expm1(-positive)))
        return jnp.where(found.valid, free, 0.0)
