"""Starting values for any model function, different for each seed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.dependence.fields.field import build_field
from htsm.dependence.matern import Matern
from htsm.inference import noise
from htsm.inference.mcmc.moves.metropolis import choose
from htsm.inference.mcmc.moves.truncation import Truncation, field_from_ranks
from htsm.margins.censoring.peaks import CENSORED, EXCEEDANCE
from htsm.model.coordinates.anchored import Frame, Latents
from htsm.model.coordinates.cells import Layout, margin_at_exceedances, transform
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts

_WEIGHT = 100.0  # the data count as this many exceedances, which keeps the starts apart


def _margin_score(parts: Parts) -> Array:
    """The tempered log likelihood of independent cells, with a slope back into the support."""
    peaks, found, p = parts.peaks, parts.peaks.exceedances, parts.prob_below
    below, above = ((peaks.kind == kind).sum(0) for kind in (CENSORED, EXCEEDANCE))
    score = jnp.sum(below * jnp.log(p) + above * jnp.log1p(-p))
    penalty = 1e4 * jnp.sum(jnp.where(p < 0.5, 1.5 - p, 0.0))
    if parts.margin is not None:
        margin = margin_at_exceedances(parts.margin, peaks)
        excess, end = found.low - margin.loc, margin.inverse_log_sf(-jnp.inf) - margin.loc
        overshoot = jnp.maximum(excess / end / 0.9, 1.0)
        cells = margin.log_prob(margin.loc + excess / overshoot)
        score += jnp.where(found.valid, cells, 0.0).sum()
        penalty += 1e3 * jnp.log(overshoot.max()) + 1e3 * (overshoot.max() > 1)
    return score * jnp.minimum(1.0, _WEIGHT / jnp.sum(found.valid)) - penalty


def _dependence_score(parts: Parts) -> Array:
    """Favours a moderate nugget and a short range: a field that is too smooth for the
    exceedances throws the other parameters far out, while one that is too rough does no harm."""
    correlation, short = parts.correlation, 0.1 * parts.peaks.typical_distance
    ratios = [(parts.mixture.tau / parts.mixture.link.typical_tau, 0.7)]  # and their log's spread
    if type(correlation) is Matern:
        ratios += [(correlation.rho / short, 0.5), (correlation.nu / 0.7, 0.3)]
        ratios += [(correlation.ratio, 0.3), (1 + 5 * correlation.nugget, 0.3)]
    else:
        # Any other is asked to fall as that Matérn does: to 0.48 there, and 0.96 at a tenth of it.
        rest = jnp.clip(1 - correlation(short * np.array([1, 0.1])), 1e-12, 1 - 1e-12)
        ratios += [(odds, 0.7) for odds in rest / (1 - rest) / np.array([0.52 / 0.48, 0.04 / 0.96])]
    return -0.5 * jnp.array([(jnp.log(ratio) / spread) ** 2 for ratio, spread in ratios]).sum()


def starting_parameters(seed: Array, parameters: Parameters) -> Array:
    """The end of a short random walk on a cheap, wide stand-in for the posterior."""
    centre_seed, walk_seed = noise.split(seed)
    centre = parameters.prior_centre(jax.random.key((centre_seed >> 1).astype(int)))

    def score(vector: Array) -> Array:
        log_prior, parts, _ = parameters.whole(vector)
        tether = 3 * jnp.log1p((vector - centre) ** 2 / 2).sum()
        total = log_prior + _margin_score(parts) + _dependence_score(parts) - tether
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def step(index: Array, carry: Any) -> Any:
        vector, current = carry
        scale, size, accept = noise.uniform(noise.child(walk_seed, index), (3,))
        moved = vector.at[index % len(vector)].add((2 * size - 1) * 10 ** (1 - 4 * scale))
        # From an impossible point, head for the origin, where slopes and effects vanish.
        moved = jnp.where(jnp.isfinite(current) | (index == 0), moved, 0.95 * moved)
        found = score(moved)
        return choose(~(found - current < jnp.log(accept)), (moved, found), carry)

    # The first step is always taken, as is any step between two impossible points.
    return jax.lax.fori_loop(0, 300 * len(centre), step, (centre, jnp.array(-jnp.inf)))[0]


def starting_latents(seed: Array, parameters: Parameters, parts: Parts) -> Latents:
    """Exceedances at or about their anchors, and a random field below the threshold elsewhere."""
    radial_seed, rank_seed, fraction_seed, offset_seed = noise.split(seed, 4)
    layout, mixture = Layout.of(parts), parts.mixture
    rounded = parts.peaks.exceedances.high is not None
    readings: Any = noise.normal(fraction_seed, layout.row.shape) if rounded else None
    if parameters.ranked:
        readings = parameters.ranking(parts).typical(noise.uniform(fraction_seed, layout.row.shape))
    x = transform(parts, layout, readings).x
    radial = mixture.link.starting_radial(layout.cells(x))
    radial = radial - noise.uniform(radial_seed, radial.shape) * 0.3 / (1 + jnp.exp(radial))
    frame = Frame.at(mixture, layout, x, radial)
    offset = jnp.zeros_like(x)
    if parts.peaks.sites.graph is not None:
        # `FieldShift` holds these offsets. Were they all zero, its density would grow without
        # bound with x, and draw the mixture to its heaviest tail.
        drawn, _ = frame.from_anchored(noise.normal(offset_seed, x.shape), jnp.full(len(x), 0.3))
        offset = jnp.where(layout.exceeds, drawn, 0.0)
    anchored = frame.field(offset)
    high = jnp.where(layout.censored, anchored - 0.01, jnp.inf)
    truncation = Truncation(layout.exceeds, jnp.full_like(x, -jnp.inf), high)
    field = build_field(parts.correlation, parts.peaks.sites)
    z = field_from_ranks(field, noise.uniform(rank_seed, x.shape), anchored, truncation)
    z = jnp.minimum(jnp.clip(z, -4.0, 4.0), high)
    return Latents(radial, jnp.where(layout.exceeds, offset, frame.offset(z)), readings)
