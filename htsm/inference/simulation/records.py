"""Simulated records, in groups, from parameters to summaries. This is nearly all of the cost.

`Draw.simulate` is traced with single-precision noise. The field's factor and X itself stay in 64
bits: the one is ill conditioned, and the other overflows. An extended model's R is drawn in NumPy
beforehand, because the number of its knots follows the reach.
"""

import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm import backend
from htsm.dependence.correlation import Matern
from htsm.dependence.fields.dense import DenseField
from htsm.dependence.fields.field import build_field, coloured
from htsm.dependence.fields.sites import Sites
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.process import Process
from htsm.inference import noise
from htsm.inference.mcmc import compiled
from htsm.inference.simulation.design import Design
from htsm.inference.simulation.summaries import summarise
from htsm.model.draw import Draw
from htsm.results.draws import extensions_of, named
from htsm.special import probit

_JITTER = 1e-6  # a field nugget that no rank can show, for sites that coincide or a smooth field
_BATCH_CELLS, _FEWEST_ROWS = 250_000, 128
_GROUP_CELLS = {"cpu": 500_000, "gpu": 50_000_000}
_LARGEST_GROUP = {"cpu": 25, "gpu": 250}

_JOB_CELLS, _LARGEST_JOB = 10_000_000, 200

Values = dict[str, Any]  # as in a fit's group `parts`


class _Noise:
    """As much of NumPy's generator as the simulator uses, for compiled code."""

    def __init__(self, seed: Array) -> None:
        self._seed, self._calls = seed, 0

    def _bits(self, shape: tuple[int, ...]) -> Array:
        self._calls += 1
        places = jnp.arange(math.prod(shape)).reshape(shape)
        return noise.child(noise.child(self._seed, self._calls), places)

    def integers(self, high: int, size: int) -> Array:
        return (self._bits((size,)) % np.uint64(high)).astype(int)

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        """Laid out by site, as fields are."""
        bits = (self._bits(shape[::-1]) >> 41).astype(jnp.int32)
        return probit((bits.astype(jnp.float32) + 0.5) * 2.0**-23).T


class _Fields:
    """In place of `GaussianFields`, with one factor for all the batches of a record."""

    def __init__(self, correlation: Matern, sites: Sites) -> None:
        nugget = jnp.maximum(correlation.nugget, _JITTER)
        self._field = build_field(Matern(**correlation.parameters | {"nugget": nugget}), sites)
        self.coordinates, self.wanted = sites.coordinates[sites.order], len(sites.order)

    def sample(self, _: Matern, normals: Array) -> Array:
        field, single = self._field, jnp.float32
        if isinstance(field, DenseField):
            return jnp.matmul(field.factor.astype(single), normals.T, precision="highest").T
        field = field._replace(
            weights=field.weights.astype(single), deviation=field.deviation.astype(single)
        )
        return coloured(field, normals.T).T


def _row_bits(design: Design) -> int:
    return (1 << design.seen.shape[1].bit_length()) - 1


def _depths(design: Design, parts: Values, seeds: np.ndarray) -> np.ndarray | None:
    """(records, sites or 1, replicates)."""
    if design.local is None:
        return None
    points, found = design.sites.coordinates[design.sites.order], []
    for k, seed in enumerate(seeds):
        own = extensions_of({name: x[k] for name, x in parts.items()}, design.local.covariates)
        rng, count = np.random.default_rng(seed), design.seen.shape[1]
        found.append(own.depths(points, count, rng, design.local.clock).T)
    return np.array(found, np.float32)


def _keys(
    kind: type[ScaleMixture], design: Design, parts: Values, seed: Array, depths: Array | None
) -> Array:
    """(sites, replicates and padding): whole numbers in the order of X, whose last bits are the
    replicate's number, so that sorting them also says where each came from.
    """
    sites, replicates = design.seen.shape
    batches = -(-replicates // max(_BATCH_CELLS // sites, _FEWEST_ROWS)) if depths is None else 1
    count = -(-replicates // batches)
    mixture = kind.from_parameters(named("mixture_", parts))
    correlation = Matern(**named("correlation_", parts))
    fields: Any = _Fields(correlation, design.sites)
    clock, covariates = design.local or (None, {})
    extensions = extensions_of(parts, covariates)
    draw = Draw(Process(mixture, correlation, extensions, extensions.shifts(covariates)), fields)
    depths = None if depths is None else depths.T.astype(float)

    def batch(index: Array) -> Array:
        source: Any = _Noise(noise.child(seed, index))
        return jnp.asarray(draw.simulate(count, source, clock=clock, depths=depths, block=count)).T

    x = jax.lax.map(batch, jnp.arange(batches)) if batches > 1 else batch(jnp.array(0))[None]
    x = x.transpose(1, 0, 2).reshape(sites, -1)[:, :replicates]
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    ordered = jnp.where(bits < 0, ~bits | np.iinfo(np.int64).min, bits)
    ordered = jnp.where(jnp.isfinite(x), ordered, np.iinfo(np.int64).max)
    ordered = jnp.where(design.seen, ordered, np.iinfo(np.int64).min)
    return ordered & ~_row_bits(design) | jnp.arange(replicates)


def _highest(keys: Array, count: int) -> Any:
    """From the top down. On a CPU, NumPy selects many times faster than XLA does."""
    if not backend.on_cpu():
        return jnp.sort(keys, stable=False)[..., : -count - 1 : -1]
    return np.sort(np.partition(np.asarray(keys), -count)[..., -count:])[..., ::-1]


def _summaries(design: Design, highest: Array) -> Array:
    found = summarise(design, (highest & _row_bits(design)).astype(jnp.int32))
    overflowed = highest[:, 0] | _row_bits(design) == np.iinfo(np.int64).max
    return jnp.where(overflowed.any(), jnp.nan, found)


@cache
def _over_group(function: Any, *fixed: Any) -> Any:
    """In turn on a CPU, where each thread has a group; at once on a GPU."""
    function = partial(function, *fixed)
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


def simulate(kind: type, design: Design, parts: Values, seeds: np.ndarray) -> np.ndarray:
    """(records, summaries), NaN where X overflows. Each follows from its own seed alone."""
    size, placed, found = group_size(design), jax.device_put(design), []
    for start in range(0, len(seeds), size):
        rows = np.minimum(start + np.arange(size), len(seeds) - 1)
        group = jax.tree.map(lambda a, rows=rows: a[rows], (parts, seeds))
        keys = _over_group(_keys, kind)(placed, *group, _depths(design, *group))
        highest = _highest(keys, design.scores.shape[1])
        found.append(np.asarray(_over_group(_summaries)(placed, highest)))
    return np.concatenate(found)[: len(seeds)]
