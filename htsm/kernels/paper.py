"""The Gibbs sampler of Zhang, Shaby and Wadsworth, as a baseline.

It moves the smooth process X* site by site, and then R and each parameter with X* held fixed.
Every step is a random walk whose scale follows the log-adaptive rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.distributions.mixture import Link, ScaleMixture
from htsm.distributions.special import log_normal_cdf, log_normal_pdf
from htsm.kernels import noise
from htsm.kernels.local_moves import accept_in_turn
from htsm.kernels.method import Kernel, Method
from htsm.kernels.metropolis import acceptance, choose, gain
from htsm.kernels.starting_values import starting_latents, starting_parameters
from htsm.model.coordinates import Frame, radial_log_prob
from htsm.model.levels import Grid, levels
from htsm.model.links import link_of
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts
from htsm.model.probit import probit_of_logit
from htsm.spatial.field import Field, Precision, build_field

_TARGET = 0.41
_STARTING_SWEEPS = 100


class Chain(NamedTuple):
    """`smooth` is X*, and `radial` is R as stored. Each scale is the log of a proposal's."""

    vector: Array
    smooth: Array
    radial: Array
    places: Array | None
    vector_scale: Array
    smooth_scale: Array
    radial_scale: Array
    count: Array  # type: ignore[assignment]


def _field(mixture: ScaleMixture, smooth: Array, stored_radial: Array) -> tuple[Array, Array]:
    """Z, and log dZ / dX*; NaN where X* is impossible under this R."""
    radial, _ = link_of(mixture).radial(stored_radial, mixture)
    if mixture.link is Link.IDENTITY:
        return smooth / radial, -jnp.log(radial) + 0 * smooth
    z, slope = probit_of_logit(jnp.log((smooth - radial) / radial))
    return z, jnp.log(slope / (smooth - radial))


def _likelihood(parts: Parts, grid: Grid, smooth: Array, places: Array | None) -> Array:
    observed, tau = levels(parts, grid, places), parts.mixture.tau
    residual = (observed.x - smooth) / tau
    exact = log_normal_pdf(residual) - jnp.log(tau) + grid.place(observed.log_jacobian, 0.0)
    return jnp.where(grid.exceeds, exact, jnp.where(grid.censored, log_normal_cdf(residual), 0.0))


def _tuned(scale: Array, rate: Array, pace: Array) -> Array:
    return scale + pace * (rate - _TARGET)


def move_smooth(
    seed: Array, parts: Parts, chain: Chain, precision: Precision, pace: Array
) -> Chain:
    step_seed, accept_seed, place_seed, keep_seed = noise.split(seed, 4)
    grid, smooth, places = Grid.of(parts.peaks), chain.smooth, chain.places
    moved = smooth + jnp.exp(chain.smooth_scale) * noise.normal(step_seed, smooth.shape)
    (z, old), (new_z, new) = (_field(parts.mixture, x, chain.radial) for x in (smooth, moved))
    margin = new + _likelihood(parts, grid, moved, places)
    margin -= old + _likelihood(parts, grid, smooth, places)
    margin -= jnp.log(noise.uniform(accept_seed, smooth.shape))
    accepted = accept_in_turn(precision, z, new_z, margin)
    smooth = jnp.where(accepted, moved, smooth)
    if places is not None:
        tried = places + noise.normal(place_seed, places.shape)
        gained = _likelihood(parts, grid, smooth, tried) - _likelihood(parts, grid, smooth, places)
        taken = noise.uniform(keep_seed, places.shape) < acceptance(grid.take(gained))
        places = jnp.where(taken & parts.peaks.exceedances.valid, tried, places)
    scale = _tuned(chain.smooth_scale, accepted, pace)
    return chain._replace(smooth=smooth, places=places, smooth_scale=scale)


def _smooth_log_prob(parts: Parts, field: Field, smooth: Array, radial: Array) -> Array:
    z, log_slope = _field(parts.mixture, smooth, radial)
    return field.log_prob(z) + log_slope.sum(0)


def move_radial(seed: Array, parts: Parts, chain: Chain, field: Field, pace: Array) -> Chain:
    step_seed, accept_seed = noise.split(seed)
    moved = chain.radial + jnp.exp(chain.radial_scale) * noise.normal(step_seed, chain.radial.shape)
    old, new = (
        _smooth_log_prob(parts, field, chain.smooth, r) + radial_log_prob(parts.mixture, r)
        for r in (chain.radial, moved)
    )
    probability = acceptance(new - old)
    radial = jnp.where(noise.uniform(accept_seed, moved.shape) < probability, moved, chain.radial)
    return chain._replace(radial=radial, radial_scale=_tuned(chain.radial_scale, probability, pace))


def _move_each(
    seed: Array, log_density: Callable[[Array], Array], chain: Chain, block: Any, pace: Array
) -> tuple[Chain, Array]:
    def step(carry: Any, index: Array) -> Any:
        vector, density, scale = carry
        step_seed, accept_seed = noise.split(noise.child(seed, index))
        moved = vector.at[index].add(jnp.exp(scale[index]) * noise.normal(step_seed))
        found = log_density(moved)
        probability = acceptance(found - density)
        kept = choose(noise.uniform(accept_seed) < probability, (moved, found), (vector, density))
        return (*kept, scale.at[index].set(_tuned(scale[index], probability, pace))), probability

    if not len(block):
        return chain, jnp.zeros(0)
    carry = chain.vector, log_density(chain.vector), chain.vector_scale
    (vector, _, scale), rates = jax.lax.scan(step, carry, jnp.asarray(block))
    return chain._replace(vector=vector, vector_scale=scale), rates


def iterate(
    key: Array, parameters: Parameters, chain: Chain, warmup: Any
) -> tuple[Chain, dict[str, Array]]:
    seeds = noise.split(noise.seed_from(key), 5)
    pace = jnp.where(chain.count < warmup, gain(chain.count), 0.0)
    parts = parameters(chain.vector).parts
    grid, field = Grid.of(parts.peaks), build_field(parts.correlation, parts.peaks.sites)
    chain = move_smooth(seeds[0], parts, chain, field.precision(), pace)
    latent = chain = move_radial(seeds[1], parts, chain, field, pace)

    def log_density(vector: Array, cells: bool, correlation: bool) -> Array:
        """Only the terms that a block of parameters can change."""
        total, parts, _ = parameters(vector)
        if cells:
            total += _likelihood(parts, grid, latent.smooth, latent.places).sum()
            total += radial_log_prob(parts.mixture, latent.radial).sum()
        if correlation:
            field = build_field(parts.correlation, parts.peaks.sites)
            total += _smooth_log_prob(parts, field, latent.smooth, latent.radial).sum()
        return total

    blocks = [
        (parameters.cells_only, True, False),
        (parameters.field_only, False, True),
        (parameters.shared, True, True),
    ]
    rates = []
    for seed, (block, *terms) in zip(seeds[2:], blocks, strict=True):
        chain, rate = _move_each(seed, lambda v, t=terms: log_density(v, *t), chain, block, pace)  # type: ignore[misc]
        rates.append(rate)
    stats = {"acceptance_rate": jnp.concatenate(rates).mean()}
    return chain._replace(count=chain.count + 1), stats


def start(key: Array, parameters: Parameters, warmup: Any, vector: Array | None) -> Chain:
    """X* starts at the transformed data, and takes 100 sweeps with everything else fixed."""
    parameter_seed, latent_seed, sweep_seed = noise.split(noise.seed_from(key), 3)
    if vector is None:
        vector = starting_parameters(parameter_seed, parameters)
    parts = parameters(vector).parts
    mixture, grid = parts.mixture, Grid.of(parts.peaks)
    field = build_field(parts.correlation, parts.peaks.sites)
    radial, offset, places = latents = starting_latents(latent_seed, parts, field)
    z = Frame.of(parts, grid, latents).field(offset)
    smooth = link_of(mixture).radial(radial, mixture)[0] * mixture.link(z)
    scales = (jnp.full(a.shape, -2.0, float) for a in (vector, smooth, radial))
    chain = Chain(vector, smooth, radial, places, *scales, jnp.zeros((), int))  # type: ignore[call-arg]
    precision = field.precision()

    def sweep(index: Array, chain: Chain) -> Chain:
        return move_smooth(noise.child(sweep_seed, index), parts, chain, precision, gain(index))

    return jax.lax.fori_loop(0, _STARTING_SWEEPS, sweep, chain)


def fields(parameters: Parameters, chain: Chain) -> tuple[Array, Array]:
    peaks, mixture, *_ = parameters(chain.vector).parts
    z, _ = _field(mixture, chain.smooth, chain.radial)
    return z[jnp.argsort(peaks.sites.order)].T, link_of(mixture).radial(chain.radial, mixture)[0]


METHOD = Method(start, iterate, fields)


class PaperGibbs(Kernel):
    """The paper's own sampler, for comparison. It mixes only on a few sites with a large nugget.

    Args:
        model: a NumPyro model function that calls `htsm.observe`.
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__(model, METHOD)
