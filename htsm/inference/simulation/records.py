"""Simulated records, in groups, from parameters to summaries. This is nearly all of the cost.

The simulator is traced with single-precision noise. The field's factor and X itself stay in 64
bits: the one is ill conditioned, and the other overflows. An extended model's R is drawn in NumPy
beforehand, because the number of its knots follows the reach.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import repeat
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm import backend
from htsm.dependence.fields.dense import DenseField
from htsm.dependence.fields.field import Field, coloured, jittered_field
from htsm.dependence.process import Process
from htsm.dependence.scales import SharedScale
from htsm.inference import noise
from htsm.inference.mcmc import compiled
from htsm.inference.simulation.design import Design
from htsm.inference.simulation.summaries import summarise
from htsm.model.simulator import Normals, Simulator
from htsm.special import Values, probit

_BATCH_CELLS, _FEWEST_ROWS = 250_000, 128
_GROUP_CELLS = {"cpu": 500_000, "gpu": 50_000_000}
_LARGEST_GROUP = {"cpu": 25, "gpu": 250}

_JOB_CELLS, _LARGEST_JOB = 10_000_000, 200


def _normals(seed: Array, count: int, width: int) -> Array:
    """(count, width), in single precision, and laid out by site as fields are."""
    bits = noise.child(seed, jnp.arange(width * count).reshape(width, count)) >> 41
    return probit((bits.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23).T


def _colour(field: Field, normals: Array) -> Array:
    single = jnp.float32
    if isinstance(field, DenseField):
        return jnp.matmul(field.factor.astype(single), normals.T, precision="highest").T
    field = field._replace(
        weights=field.weights.astype(single), deviation=field.deviation.astype(single)
    )
    return coloured(field, normals.T).T


def _row_bits(design: Design) -> int:
    return (1 << design.seen.shape[1].bit_length()) - 1


def _depths(design: Design, processes: Process, seeds: np.ndarray) -> np.ndarray | None:
    """(records, sites or 1, replicates)."""
    if design.local is None:
        return None
    points, found = design.sites.coordinates[design.sites.order], []
    for k, seed in enumerate(seeds):
        own, rng = jax.tree.map(itemgetter(k), processes.extensions), np.random.default_rng(seed)
        scale = own.scale(points, rng)
        normals = rng.standard_normal((scale.size, design.seen.shape[1])).T
        found.append(scale.depths(own.in_time(normals, design.local.clock)).T)
    return np.array(found, np.float32)


def _keys(design: Design, process: Process, seed: Array, depths: Array | None) -> Array:
    """(sites, replicates and padding): whole numbers in the order of X, whose last bits are the
    replicate's number, so that sorting them also says where each came from.
    """
    sites, replicates = design.seen.shape
    batches = -(-replicates // max(_BATCH_CELLS // sites, _FEWEST_ROWS)) if depths is None else 1
    count = -(-replicates // batches)
    clock, covariates = design.local or (None, {})
    process = replace(process, shifts=process.extensions.shifts(covariates))
    colour = partial(_colour, jittered_field(process.correlation, design.sites))
    simulator = Simulator(process, sites, colour, SharedScale())
    depth = None if depths is None else depths.T.astype(float)

    def batch(index: Array) -> Array:
        seeds = noise.split(noise.child(seed, index), len(simulator.widths))
        normals = Normals(*map(_normals, seeds, repeat(count), simulator.widths))
        return jnp.asarray(simulator.mixed(simulator.correlated(normals, clock), depth).x).T

    x = jax.lax.map(batch, jnp.arange(batches)) if batches > 1 else batch(jnp.array(0))[None]
    x = x.transpose(1, 0, 2).reshape(sites, -1)[:, :replicates]
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    ordered = jnp.where(bits < 0, ~bits | np.iinfo(np.int64).min, bits)
    ordered = jnp.where(jnp.isfinite(x), ordered, np.iinfo(np.int64).max)
    ordered = jnp.where(design.seen, ordered, np.iinfo(np.int64).min)
    return ordered & ~_row_bits(design) | jnp.arange(replicates)


def _highest(keys: Array, count: int) -> Values:
    """From the top down. On a CPU, NumPy selects many times faster than XLA does."""
    if not backend.on_cpu():
        return jnp.sort(keys, stable=False)[..., : -count - 1 : -1]
    return np.sort(np.partition(np.asarray(keys), -count)[..., -count:])[..., ::-1]


def _summaries(design: Design, highest: Array) -> Array:
    found = jnp.concatenate(summarise(design, (highest & _row_bits(design)).astype(jnp.int32)))
    overflowed = highest[:, 0] | _row_bits(design) == np.iinfo(np.int64).max
    return jnp.where(overflowed.any(), jnp.nan, found)


@cache
def _over_group(function: Callable[..., Array]) -> Callable[..., Array]:
    """In turn on a CPU, where each thread has a group; at once on a GPU."""
    if not backend.on_cpu():
        return jax.jit(lambda design, *each: jax.vmap(partial(function, design))(*each))
    return jax.jit(
        lambda design, *each: jax.lax.map(lambda one: function(design, *one), each),
        compiler_options=compiled.ONE_CORE,
    )


def group_size(design: Design) -> int:
    kind = "cpu" if backend.on_cpu() else "gpu"
    sites, replicates = design.seen.shape
    cells = sites * (replicates + (design.sites.neighbours**2 or sites))
    return int(np.clip(_GROUP_CELLS[kind] // cells, 1, _LARGEST_GROUP[kind]))


def job_size(design: Design) -> int:
    """Whole groups, for a second or less."""
    size = group_size(design)
    return size * max(min(_JOB_CELLS // design.seen.size, _LARGEST_JOB) // size, 1)


def summaries_of_record(design: Design, top: np.ndarray) -> np.ndarray:
    group = np.broadcast_to(top.astype(np.int64), (group_size(design), *top.shape))
    return np.asarray(_over_group(_summaries)(design, group))[0]


def simulate(design: Design, processes: Process, seeds: np.ndarray) -> np.ndarray:
    """(records, summaries), NaN where X overflows. Each follows from its own seed alone."""
    size, placed, found = group_size(design), jax.device_put(design), []
    for start in range(0, len(seeds), size):
        rows = np.minimum(start + np.arange(size), len(seeds) - 1)
        group = jax.tree.map(lambda a, rows=rows: a[rows], (processes, seeds))
        keys = _over_group(_keys)(placed, *group, _depths(design, *group))
        highest = _highest(keys, design.scores.shape[1])
        found.append(np.asarray(_over_group(_summaries)(placed, highest)))
    return np.concatenate(found)[: len(seeds)]
