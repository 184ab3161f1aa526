"""The readings on the mixture's scale: x = F_X^-1(F_Y(y)).

A cell is one site in one replicate. Arrays over cells are laid out (sites, replicates), with the
sites in maximin order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.links import Cells
from htsm.margins.censoring.peaks import CENSORED, EXCEEDANCE, Peaks, at_cells
from htsm.margins.laws.law import MarginalLaw
from htsm.model.coordinates.heights import UNIT, Heights, at_heights, origin
from htsm.model.parts import Parts

FARTHEST_FRACTION = 30.0  # the ends of a rounded reading's interval, to within 1e-13


class Layout(NamedTuple):
    """Which cell is of which kind, and where the vector of exceedances belongs.

    Attributes:
        staying: takes the place of `anchored.staying_of`, unless it is None.
        long_tail: whether exceedances have the coordinate of that module, where the link is skew.
    """

    exceeds: Array
    censored: Array
    row: Array
    column: Array
    staying: Any = None
    long_tail: bool = True

    @classmethod
    def of(cls, parts: Parts) -> "Layout":
        peaks = parts.peaks
        order, found = jnp.asarray(peaks.sites.order), peaks.exceedances
        kind = jnp.asarray(peaks.kind).T[order]
        row = jnp.where(found.valid, jnp.argsort(order)[found.site], len(order))
        exceeds, censored = kind == EXCEEDANCE, kind == CENSORED
        if peaks.ranked is not None and not parts.states_rate:
            # With no exceedance to lie below, a cell says nothing.
            censored &= jnp.asarray(peaks.ranked)[order, None] > 0
        return cls(exceeds, censored, row, jnp.asarray(found.replicate))

    @property
    def calm(self) -> Array:
        """(replicates,): those with no exceedance."""
        return ~self.exceeds.any(axis=0)

    def place(self, exceedances: Array, elsewhere: Any) -> Array:
        filled = jnp.broadcast_to(elsewhere, self.exceeds.shape)
        return filled.at[self.row, self.column].set(exceedances, mode="drop")

    def cells(self, x: Array) -> Cells:
        return Cells(x, self.exceeds, self.exceeds | self.censored)

    def take(self, cells: Array) -> Array:
        return cells.at[self.row, self.column].get(mode="clip")


class Transformed(NamedTuple):
    """
    Attributes:
        x: each exceedance, and the threshold at other cells.
        log_jacobian: (exceedances,): log |dx / dy|, or that in the reading's latent variable.
    """

    x: Array
    log_jacobian: Array


def margin_at_exceedances(margin: MarginalLaw, peaks: Peaks) -> MarginalLaw:
    found = peaks.exceedances
    return margin.mapped(lambda x: at_cells(x, found.replicate, found.site), peaks.threshold)


def _log_tails(parts: Parts) -> tuple[Array, Array | None, Array]:
    """log P(Y > y) at both ends of each reading, and the log hazard at the lower one."""
    peaks, found = parts.peaks, parts.peaks.exceedances
    rate = jnp.broadcast_to(jnp.log1p(-parts.prob_below), peaks.prob_below.shape)
    if parts.margin is None:
        shift = (rate - jnp.log1p(-peaks.prob_below))[found.site]
        high = None if found.high is None else found.log_tail_high + shift
        return found.log_tail_low + shift, high, jnp.zeros_like(shift)
    margin, rate = margin_at_exceedances(parts.margin, peaks), rate[found.site]
    high = None if found.high is None else rate + margin.log_sf(found.high)
    low = margin.log_sf(found.low)
    log_hazard = type(margin).log_hazard(found.low - margin.loc, -low, **margin.parameters)
    return rate + low, high, log_hazard


def placed(peaks: Peaks, layout: Layout, origins: Array, heights: Heights) -> Transformed:
    x, thresholds, log_slope = at_heights(peaks, origins, heights)
    return Transformed(layout.place(x, thresholds[peaks.sites.order, None]), log_slope)


def transform(parts: Parts, layout: Layout, readings: Heights | Array | None) -> Transformed:
    """`readings` are the `Heights` of the rank likelihood; or, under a known margin, the logit of
    where each rounded reading lies in its interval's probability.

    With that latent fraction a rounded reading is an exact one, and integrating it out
    gives the interval's probability.
    """
    if isinstance(readings, Heights):
        return placed(parts.peaks, layout, origin(parts), readings)
    fractions = readings
    found = parts.peaks.exceedances
    log_tail, log_tail_high, log_jacobian = _log_tails(parts)
    logistic: Any = 0.0
    if fractions is not None and log_tail_high is not None:
        rounded = found.high > found.low
        share = -jnp.expm1(jnp.where(rounded, log_tail_high - log_tail, -1.0))
        left = jnp.log(1 - share + share * jax.nn.sigmoid(-fractions))
        log_tail = log_tail + jnp.where(rounded, left, 0.0)
        log_jacobian = jnp.where(rounded, jnp.log(share) - left, log_jacobian)
        logistic = 2 * jax.nn.log_sigmoid(fractions) - fractions

    rate = jnp.broadcast_to(jnp.log1p(-parts.prob_below), parts.peaks.prob_below.shape)
    rate = jnp.where(parts.prob_below >= 0.5, rate, jnp.nan)[parts.peaks.sites.order]
    x, log_slope = parts.mixture.sampler_table().upper_quantile(jnp.concatenate([rate, log_tail]))
    sites = len(rate)
    log_jacobian = jnp.where(found.valid, log_jacobian + log_slope[sites:], 0.0) + logistic
    return Transformed(layout.place(x[sites:], x[:sites, None]), log_jacobian)


def mismatch(parts: Parts, heights: Heights) -> Array:
    """(replicates, sites), in the data's order: the height at which the margin-only fit puts each
    reading, less the sampled one; NaN where the likelihood has no reading."""
    layout = Layout.of(parts)
    middles = jnp.zeros_like(heights.exceedances)
    fitted, sampled = (
        jnp.arcsinh(transform(parts, layout, r).x / UNIT) for r in (middles, heights)
    )
    found = jnp.where(layout.exceeds | layout.censored, fitted - sampled, jnp.nan)
    return found[jnp.argsort(parts.peaks.sites.order)].T


def fractions_at(parts: Parts, x: Array) -> Array:
    """The fractions at which rounded readings have these `x`, (exceedances,)."""
    table, (low, high, _) = parts.mixture.sampler_table(), _log_tails(parts)
    assert high is not None

    def newton(_: Array, log_tail: Array) -> Array:
        found, log_slope = table.upper_quantile(log_tail)
        return log_tail + (found - x) * jnp.exp(-log_slope)

    log_tail = jax.lax.fori_loop(0, 3, newton, table.log_sf(x))
    share = jnp.clip(jnp.expm1(log_tail - low) / jnp.expm1(high - low), 0, 1)
    return jnp.clip(jnp.log(share / (1 - share)), -FARTHEST_FRACTION, FARTHEST_FRACTION)
