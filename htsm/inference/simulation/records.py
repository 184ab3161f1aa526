"""Simulated records, in compiled code. Each follows from its parameters and its own seed alone."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.backend import for_cpu
from htsm.dependence.correlation import Correlation
from htsm.dependence.geometry import AmongPoints
from htsm.dependence.process import Process
from htsm.dependence.scales import SharedScale
from htsm.inference.mcmc import compiled
from htsm.inference.simulation.design import Design
from htsm.model.simulator import Normals, Simulator

_POOL = 8_000_000  # normals, enough for over thirty of the largest records
_JITTER = 1e-6  # a field nugget too small for any rank to show


@lru_cache(1)
def _pool(cells: int) -> Array:
    """Standard normals, of which each field of a record is a stretch that begins at random. Drawing
    them afresh would double a record's cost. Stretches that overlap are out of step in sites and
    replicates, and meet other fields, so the records are as good as independent."""
    return jnp.asarray(np.random.default_rng(0).standard_normal(_POOL + cells, np.float32))


def _colour(correlation: Correlation, points: Array, normals: Array) -> Array:
    learnt = points.shape[1] > 3
    matrix = (AmongPoints(correlation) if learnt else correlation).matrix(points)
    factor = jnp.linalg.cholesky(matrix + _JITTER * jnp.eye(len(points)))
    return jnp.matmul(normals, factor.T.astype(jnp.float32), precision="highest")


def _ordered(
    process: Process,
    pool: Array,
    starts: Array,
    points: Array,
    covariates: Mapping[str, Array],
    clock: Array,
    depth: Array | None,
) -> Array:
    """(sites, replicates): single-precision numbers in the order of X."""
    process = replace(process, shifts=process.extensions.shifts(covariates))
    colour, *of_damping = (partial(_colour, each, points) for each in process.correlations)
    simulator = Simulator(process, len(points), colour, SharedScale(), *of_damping)
    stretches = (
        jax.lax.dynamic_slice_in_dim(pool, start, len(clock) * width).reshape(len(clock), width)
        for start, width in zip(starts, simulator.widths, strict=True)
    )
    normals = Normals(*stretches)
    x = jnp.asarray(simulator.mixed(simulator.correlated(normals, clock), depth).x)
    # The first half of a double keeps its order, even where single precision would overflow.
    halves = (jax.lax.bitcast_convert_type(x, jnp.int64) >> 32).astype(jnp.int32)
    return jax.lax.bitcast_convert_type(halves, jnp.float32).T


@cache
def _compiled() -> Callable[..., Array]:
    return jax.jit(_ordered, compiler_options=for_cpu(compiled.ONE_CORE))


def records(
    design: Design,
    processes: Process,
    seeds: np.ndarray,
    coordinates: np.ndarray,
    points: np.ndarray,
) -> Iterator[np.ndarray]:
    """One for each seed and each draw of `processes`, at these coordinates. `points` are the same,
    or their places in a learnt geometry. A seed also picks the piece whose times it has."""
    leaves, structure = jax.tree.flatten(processes)
    for k, seed in enumerate(seeds):
        process, depth = jax.tree.unflatten(structure, [x[k] for x in leaves]), None
        piece = design.templates[seed % len(design.templates)]
        clock = np.zeros(piece.seen.shape[1]) if piece.clock is None else piece.clock
        rng = np.random.default_rng(seed)
        if (own := process.extensions).reach is not None:  # Its number of knots varies.
            scale = own.scale(coordinates, rng)
            normals = rng.standard_normal((scale.size, len(clock))).T
            depth = scale.depths(own.in_time(normals, piece.clock))
        random = _pool(piece.seen.size), rng.integers(_POOL, size=len(Normals._fields))
        yield np.asarray(_compiled()(process, *random, points, design.covariates, clock, depth))


def simulate(
    design: Design, processes: Process, seeds: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(records, summaries), NaN where X overflows."""
    found = np.full((len(seeds), len(design.record)), np.nan, np.float32)
    for k, x in enumerate(records(design, processes, seeds, design.coordinates, points)):
        if np.isfinite(x).all():
            found[k] = design.summaries(design.templates[seeds[k] % len(design.templates)], x)
    return found
