"""Simulated records, in compiled code. Each follows from its parameters and its own seed alone."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import repeat

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.backend import for_cpu
from htsm.dependence.correlation import Correlation
from htsm.dependence.geometry import AmongPoints
from htsm.dependence.process import Process
from htsm.dependence.scales import SharedScale
from htsm.inference import noise
from htsm.inference.mcmc import compiled
from htsm.inference.simulation.design import Design
from htsm.model.simulator import Normals, Simulator
from htsm.special import log, probit

_JITTER = 1e-6  # a field nugget too small for any rank to show


def _normals(seed: Array, count: int, width: int) -> Array:
    """(count, width), in single precision."""
    bits = noise.child(seed, jnp.arange(width * count).reshape(count, width)) >> 41
    return probit((bits.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23)


def _colour(correlation: Correlation, points: Array, normals: Array) -> Array:
    learnt = points.shape[1] > 3
    matrix = (AmongPoints(correlation) if learnt else correlation).matrix(points)
    factor = jnp.linalg.cholesky(matrix + _JITTER * jnp.eye(len(points)))
    return jnp.matmul(normals, factor.T.astype(jnp.float32), precision="highest")


def _ordered(
    process: Process,
    seed: Array,
    points: Array,
    covariates: Mapping[str, Array],
    clock: Array,
    depth: Array | None,
) -> Array:
    """(sites, replicates): single-precision numbers in the order of X."""
    process = replace(process, shifts=process.extensions.shifts(covariates))
    own = process.correlation, process.damping_correlation
    colour, of_damping = (each and partial(_colour, each, points) for each in own)
    simulator = Simulator(process, len(points), colour, SharedScale(), of_damping)
    seeds = noise.split(seed, len(simulator.widths))
    normals = Normals(*map(_normals, seeds, repeat(len(clock)), simulator.widths))
    x = jnp.asarray(simulator.mixed(simulator.correlated(normals, clock), depth).x)
    # Past single precision's range, only the largest values of an extreme delta would be tied.
    return jnp.where(jnp.abs(x) < 1e30, x, 1e30 * log(x) / 69).astype(jnp.float32).T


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
        process, depth = structure.unflatten([x[k] for x in leaves]), None
        piece = design.templates[seed % len(design.templates)]
        clock = np.zeros(piece.seen.shape[1]) if piece.clock is None else piece.clock
        if (own := process.extensions).reach is not None:  # Its number of knots varies.
            rng = np.random.default_rng(seed)
            scale = own.scale(coordinates, rng)
            normals = rng.standard_normal((scale.size, len(clock))).T
            depth = scale.depths(own.in_time(normals, piece.clock))
        yield np.asarray(_compiled()(process, seed, points, design.covariates, clock, depth))


def simulate(
    design: Design, processes: Process, seeds: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(records, summaries), NaN where X overflows."""
    found = np.full((len(seeds), len(design.record)), np.nan, np.float32)
    for k, x in enumerate(records(design, processes, seeds, design.coordinates, points)):
        if np.isfinite(x).all():
            found[k] = design.summaries(design.templates[seeds[k] % len(design.templates)], x)
    return found
