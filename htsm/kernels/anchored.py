"""One iteration of the anchored sampler, as pure functions of a seed and a state."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.kernels import field_moves, hamiltonian, intervals, noise, trade
from htsm.kernels.local_moves import log_kernel, walk_cells, walk_radial
from htsm.kernels.method import Method
from htsm.kernels.metric import Metric, Point
from htsm.kernels.metropolis import Walk, choose, gain, walk
from htsm.kernels.nugget_scale import NuggetScale
from htsm.kernels.starting_values import starting_latents, starting_parameters
from htsm.model.coordinates import Frame, Latents, latent_fields, log_density, to_anchored
from htsm.model.force import single, tangent_density
from htsm.model.levels import Grid, levels
from htsm.model.parameters import Parameters
from htsm.spatial.field import Field, Precision, build_field

_ROUNDS = 2  # of field moves, for each Hamiltonian trajectory
_STEPS = 2  # of each move of the correlation in a round, for each of its parameters
_REFLECTIONS = 16  # sweeps
_TRADES = 12  # steps of the parameters in `move_by_trade`
_SETTLING = 10  # iterations in which only the field and the correlation move


class Tuning(NamedTuple):
    """What warm-up learns. `metric` is None for the pure random walk.

    With gradients, `cells_only` and `log_radial_scale` tune `move_by_trade`.
    """

    given_field: Walk
    given_ranks: Walk
    shared: Walk
    cells_only: Walk
    log_radial_scale: Array
    knee: Array
    metric: Metric | None

    @classmethod
    def start(cls, parameters: Parameters, cells: tuple[int, ...], gradients: bool) -> "Tuning":
        return cls(
            Walk.start(len(parameters.field_only)),
            Walk.start(len(parameters.field_only)),
            Walk.start(len(parameters.shared)),
            Walk.start(len(parameters.cells_only)),
            jnp.full(cells[1], -1.0, float),
            jnp.full((), 0.3, float),
            Metric.start(len(parameters.cells_only), cells) if gradients else None,
        )


class Chain(NamedTuple):
    """
    Attributes:
        vector: the unconstrained global parameters.
        latents: as stored.
        count: iterations done.
        adapting: whether the next iteration belongs to warm-up.
    """

    vector: Array
    latents: Latents
    tuning: Tuning
    count: Array  # type: ignore[assignment]
    adapting: Array


def field_at(parameters: Parameters, vector: Array) -> tuple[Array, Field]:
    log_prior, parts, _ = parameters(vector)
    return log_prior, build_field(parts.correlation, parts.peaks.sites)


def _own(seed: Array, parameters: Parameters) -> Array:
    """For noise in the latents. Devices must differ in it, and agree in all other noise."""
    return noise.child(seed, parameters.share_index())


def start(
    key: Array, parameters: Parameters, warmup: Any, vector: Array | None, *, gradients: bool
) -> Chain:
    parameter_seed, latent_seed = noise.split(noise.seed_from(key))
    if vector is None:
        vector = starting_parameters(parameter_seed, parameters)
    latents = starting_latents(
        _own(latent_seed, parameters), parameters(vector).parts, field_at(parameters, vector)[1]
    )
    tuning = Tuning.start(parameters, latents.cells.shape, gradients)
    return Chain(vector, latents, tuning, jnp.zeros((), int), jnp.zeros((), bool))


def move_field(
    seed: Array, parameters: Parameters, grid: Grid, chain: Chain
) -> tuple[Chain, Precision]:
    """Interleave both moves of the correlation with sweeps of the cells; then reflect."""
    truncation_seed, round_seed = noise.split(seed)
    parts, latents, block = parameters(chain.vector).parts, chain.latents, parameters.field_only
    frame = Frame.of(parts, grid, latents)
    truncation = field_moves.draw_truncation(
        _own(truncation_seed, parameters), frame, latents.cells
    )
    if latents.places is not None:
        truncation = intervals.widened(truncation, parts, frame, latents)
    steps = _STEPS * len(block)

    def prior(vector: Array) -> tuple[Array, Field]:
        return field_at(parameters, vector)

    def one_round(index: Array, carry: Any) -> Any:
        vector, field, _, z, given_field, given_ranks = carry
        seeds = noise.split(noise.child(round_seed, index), 3)
        if len(block):
            how = block, steps, chain.adapting, parameters.total
            vector, field, given_field = field_moves.walk_given_field(
                seeds[1], prior, vector, field, z, given_field, *how
            )
            vector, (field, z), given_ranks = field_moves.walk_given_ranks(
                seeds[2], prior, vector, field, z, truncation, given_ranks, *how
            )
        precision = field.precision()
        z = field_moves.gibbs_sweep(_own(seeds[0], parameters), z, truncation, precision)
        return vector, field, precision, z, given_field, given_ranks

    before, field = frame.field(latents.cells), prior(chain.vector)[1]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(type(field).precision, field))
    carry = chain.vector, field, blank, before, chain.tuning.given_field, chain.tuning.given_ranks
    rounds = _ROUNDS if chain.tuning.metric is not None else 1
    carry = jax.lax.fori_loop(0, rounds, one_round, carry)
    vector, _, precision, z, given_field, given_ranks = carry
    z = field_moves.reflect(z, truncation, precision, _REFLECTIONS)
    moved = (z != before) & (jnp.abs(z) < field_moves.FARTHEST)
    latents = latents._replace(cells=jnp.where(moved, frame.offset(z), latents.cells))
    if latents.places is not None:
        latents = intervals.followed(parts, frame, chain.latents, latents)
    tuning = chain.tuning._replace(given_field=given_field, given_ranks=given_ranks)
    return chain._replace(vector=vector, latents=latents, tuning=tuning), precision


def _given_correlation(
    parameters: Parameters, grid: Grid, precision: Precision, vector: Array, anchored: Latents
) -> tuple[Array, Latents]:
    log_prior, parts, _ = parameters(vector)
    density, stored = log_density(
        parts, grid, anchored, precision.deviation, lambda z: log_kernel(precision, z)
    )
    return log_prior + density, stored


def move_by_gradient(
    seed: Array, parameters: Parameters, grid: Grid, chain: Chain, precision: Precision
) -> tuple[Chain, dict[str, Array]]:
    block, metric = parameters.cells_only, chain.tuning.metric
    assert metric is not None
    deviation, times = precision.deviation, single(precision).times
    anchored = to_anchored(parameters(chain.vector).parts, grid, chain.latents, deviation)
    scale = NuggetScale.of(parameters, chain.tuning.knee)

    def unpacked(point: Point) -> tuple[Array, Latents, Array]:
        values, log_jacobian = scale.backward(point.parameters)
        latents = point.latents._replace(places=anchored.places)
        return chain.vector.at[block].set(values), latents, log_jacobian / parameters.shares

    def density(point: Point) -> tuple[Array, tuple[Array, Latents]]:
        vector, latents, log_jacobian = unpacked(point)
        found, stored = _given_correlation(parameters, grid, precision, vector, latents)
        return found + log_jacobian, (vector, stored)

    def tangent(point: Point) -> Array:
        vector, latents, log_jacobian = unpacked(point)
        log_prior, parts, _ = parameters(vector)
        return log_prior + log_jacobian + tangent_density(parts, grid, latents, deviation, times)

    # Places stay: where a whole replicate shares one reading, they are too stiff for any step.
    start = Point(scale.forward(chain.vector[block]), anchored._replace(places=None))
    (vector, latents), metric, info = hamiltonian.move(
        seed, density, tangent, start, metric, chain.count, chain.adapting, parameters
    )
    knee = scale.adapted(metric.curvature, 0.1 * chain.adapting * gain(chain.count))
    tuning = chain.tuning._replace(metric=metric, knee=knee)
    return chain._replace(vector=vector, latents=latents, tuning=tuning), info


def _walk_cells_only(
    seed: Array, density: Callable[[Array], Any], chain: Chain, block: Any, steps: int, rate: Array
) -> Chain:
    """Walk the block, and tune the walk of each R that came before it, whose `rate` is given."""
    vector, proposal = chain.vector, chain.tuning.cells_only
    if len(block):
        vector, latents, proposal = walk(
            seed, density, vector, block, proposal, steps, chain.adapting
        )
    else:
        latents = density(vector)[1]
    scale = chain.tuning.log_radial_scale + chain.adapting * gain(chain.count) * (rate - 0.44)
    tuning = chain.tuning._replace(cells_only=proposal, log_radial_scale=scale)
    return chain._replace(vector=vector, latents=latents, tuning=tuning)


def move_by_walks(
    seed: Array, parameters: Parameters, grid: Grid, chain: Chain, precision: Precision
) -> tuple[Chain, dict[str, Array]]:
    """Each R, then the parameters outside the correlation as one block, several times."""
    radial_seed, block_seed = noise.split(seed)
    parts, tuning, block = parameters(chain.vector).parts, chain.tuning, parameters.cells_only
    anchored = to_anchored(parts, grid, chain.latents, precision.deviation)
    scale = tuning.log_radial_scale
    anchored, probability = walk_radial(
        _own(radial_seed, parameters), parts, grid, anchored, precision, jnp.exp(scale)
    )

    def density(vector: Array) -> tuple[Array, Latents]:
        found, stored = _given_correlation(parameters, grid, precision, vector, anchored)
        return parameters.total(found), stored

    chain = _walk_cells_only(block_seed, density, chain, block, 2 * len(block), probability)
    return chain, {"acceptance_rate": chain.tuning.cells_only.rate}


def move_by_trade(
    seed: Array, parameters: Parameters, grid: Grid, chain: Chain, precision: Precision
) -> Chain:
    """Each R, then the parameters outside the correlation, with each field's level following."""
    radial_seed, block_seed = noise.split(seed)
    parts, block = parameters(chain.vector).parts, parameters.cells_only
    relative, scale = trade.to_relative(parts, grid, chain.latents), chain.tuning.log_radial_scale
    relative, rate = trade.walk_radial(
        _own(radial_seed, parameters), parts, grid, relative, precision, jnp.exp(scale)
    )

    def density(vector: Array) -> tuple[Array, Latents]:
        log_prior, parts, _ = parameters(vector)
        x, log_jacobian = levels(parts, grid, relative.places)
        found, stored = trade.replicate_log_density(parts.mixture, grid, x, relative, precision)
        return parameters.total(log_prior + found.sum() + log_jacobian.sum()), stored

    moved = _walk_cells_only(block_seed, density, chain, block, _TRADES, rate)
    # A field too far out to have these coordinates stays where it is.
    return choose(jnp.isfinite(parameters.total(moved.latents.cells.sum())), moved, chain)


def move_shared(seed: Array, parameters: Parameters, grid: Grid, chain: Chain) -> Chain:
    """Parameters that reach the correlation and another part too need the whole density."""
    deviation, block = jnp.full(len(grid.exceeds), 0.3), parameters.shared
    anchored = to_anchored(parameters(chain.vector).parts, grid, chain.latents, deviation)

    def density(vector: Array) -> tuple[Array, Latents]:
        log_prior, field = field_at(parameters, vector)
        found, stored = log_density(
            parameters(vector).parts, grid, anchored, deviation, field.log_prob
        )
        return parameters.total(log_prior + found), stored

    vector, latents, proposal = walk(
        seed, density, chain.vector, block, chain.tuning.shared, 4 * len(block), chain.adapting
    )
    return chain._replace(
        vector=vector, latents=latents, tuning=chain.tuning._replace(shared=proposal)
    )


def iterate(
    key: Array, parameters: Parameters, chain: Chain, warmup: Any
) -> tuple[Chain, dict[str, Array]]:
    """One iteration, and its statistics."""
    shared_seed, field_seed, cell_seed, joint_seed, trade_seed = noise.split(
        noise.seed_from(key), 5
    )
    chain = chain._replace(adapting=chain.count < warmup)
    grid = Grid.of(parameters(chain.vector).parts.peaks)
    if len(parameters.shared):
        chain = move_shared(shared_seed, parameters, grid, chain)
    chain, precision = move_field(field_seed, parameters, grid, chain)
    parts = parameters(chain.vector).parts
    latents = walk_cells(_own(cell_seed, parameters), parts, grid, chain.latents, precision)
    chain = chain._replace(latents=latents)
    move = move_by_walks if chain.tuning.metric is None else move_by_gradient
    moved, info = move(joint_seed, parameters, grid, chain, precision)
    if chain.tuning.metric is not None and parts.peaks.sites.graph is not None:  # a large network
        moved = move_by_trade(trade_seed, parameters, grid, moved, precision)
    chain = choose(chain.adapting & (chain.count < _SETTLING), chain, moved)
    return chain._replace(count=chain.count + 1), info


def fields(parameters: Parameters, chain: Chain) -> tuple[Array, Array]:
    return latent_fields(parameters(chain.vector).parts, chain.latents)


def method(gradients: bool) -> Method:
    return Method(partial(start, gradients=gradients), iterate, fields)
