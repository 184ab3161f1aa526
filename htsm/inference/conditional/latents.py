"""Z and R in replicates of the record, for a fit that has only learnt its parameters.

Given the parameters and the margins, replicates are independent. So the exact sampler's moves run
on just those that an answer needs, while the parameters are held at one draw after another.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from htsm.backend import QUICKLY, for_cpu
from htsm.console import progress
from htsm.dependence.correlation import Matern
from htsm.dependence.fields.field import Precision, build_field
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.inference import noise
from htsm.inference.cache import keep_compiled_code
from htsm.inference.mcmc import compiled
from htsm.inference.mcmc.kernel import Kernel, State, Target
from htsm.inference.mcmc.moves.field import FieldUpdate
from htsm.inference.mcmc.moves.shift import FieldShift
from htsm.inference.mcmc.moves.walks import AnchoredWalks, CellWalk
from htsm.margins.censoring.peaks import Exceedances, Peaks, padded_length
from htsm.model.coordinates.cells import Layout
from htsm.model.parameters import Evaluation, Parameters
from htsm.model.parts import Parts
from htsm.results.draws import Draws

_KERNEL = Kernel((FieldUpdate(), CellWalk(), AnchoredWalks(), FieldShift()))
_BATCH_CELLS = 200_000
# Sweeps after each change of the parameters. A large record narrows them, so it needs few.
_SWEPT_CELLS, _FEWEST, _MOST = 200_000, 5, 100
_WARMUP = 150


class _Held(Parameters):
    """A model with nothing left to sample."""

    size, ranked = 0, False
    field_only = cells_only = shared = np.arange(0)

    def __init__(self, kind: type[ScaleMixture], peaks: Peaks, values: Any) -> None:
        mixture, correlation = kind.from_parameters(values[0]), Matern(**values[1])
        self.parts = Parts(peaks, mixture, correlation, None, peaks.prob_below)

    def whole(self, vector: Array) -> Evaluation:
        return Evaluation(jnp.zeros(()), self.parts, {})


class _Factored(NamedTuple):
    """A field whose precision is found once for each draw, and not in each sweep."""

    known: Precision

    def precision(self) -> Precision:
        return self.known


def _start(kind: type[ScaleMixture], peaks: Peaks, values: Any, key: Array) -> Any:
    return _KERNEL.start(key, _Held(kind, peaks, values), 0, jnp.zeros(0))


def _advance(
    kind: type[ScaleMixture], peaks: Peaks, values: Any, chain: Any, seed: Array, sweeps: Array
) -> Any:
    held = _Held(kind, peaks, values)
    field = _Factored(build_field(held.parts.correlation, peaks.sites).precision())

    class Given(Target):
        def field_at(self, vector: Array) -> Any:
            return 0.0, field

    def sweep(_: Array, chain: Any) -> Any:
        target = Given(held, Layout.of(held.parts), chain.count, chain.count < _WARMUP)
        state, tuning = State(chain.vector, chain.latents, field.known), dict(chain.tuning)
        seeds = noise.split(noise.child(seed, chain.count), len(_KERNEL.moves))
        for move, own in zip(_KERNEL.moves, seeds, strict=True):
            state, tuning[move.name] = move.step(own, target, state, tuning[move.name])[:2]
        return chain._replace(latents=state.latents, tuning=tuning, count=chain.count + 1)

    chain = jax.lax.fori_loop(0, sweeps, sweep, chain)
    found = _KERNEL.fields(held, chain)
    return chain, found["field"].astype(jnp.float32), found["radial"]


@cache
def _compiled() -> tuple[Any, Any]:
    keep_compiled_code()
    jit = partial(jax.jit, static_argnums=0)
    quickly, on_one_core = map(for_cpu, (QUICKLY, compiled.ONE_CORE | QUICKLY))
    return jit(_start, compiler_options=quickly), jit(_advance, compiler_options=on_one_core)


def _batches(peaks: Peaks, rows: np.ndarray) -> Iterator[Peaks]:
    """Of one shape, so the last may end in replicates with no reading."""
    count = -(-len(rows) * peaks.kind.shape[1] // _BATCH_CELLS)
    size, found = -(-len(rows) // count), peaks.exceedances
    place = np.full(len(peaks.kind), -1)
    place[rows] = np.arange(len(rows))
    batch, within = np.divmod(np.where(found.valid, place[found.replicate], -1), size)
    # At least one for each site, so that any single replicate shares the compiled code.
    length = padded_length(int(np.bincount(batch + 1)[1:].max(initial=peaks.kind.shape[1])))
    for index, first in enumerate(range(0, len(rows), size)):
        own, kind = np.flatnonzero(batch == index), peaks.kind[rows[first : first + size]]
        taken = np.pad(own, (0, length - len(own)))
        cells = Exceedances(*(None if x is None else x[taken] for x in found))
        cells = cells._replace(replicate=within[taken], valid=np.arange(length) < len(own))
        yield replace(peaks, kind=np.pad(kind, [(0, size - len(kind)), (0, 0)]), exceedances=cells)


def with_latents(draws: Draws, peaks: Peaks, rows: np.ndarray, rng: np.random.Generator) -> Draws:
    """With `field` and `radial` in these replicates, under the margins' best estimates."""
    kind, batches = type(draws.mixture), list(_batches(peaks.unranked(), rows))
    sweeps = int(np.clip(_SWEPT_CELLS // batches[0].kind.size, _FEWEST, _MOST))
    values = [(each.mixture.parameters, each.correlation.parameters) for each in draws.processes]
    field = np.empty((len(draws), len(batches), *batches[0].kind.shape), np.float32)
    radial = np.empty(field.shape[:-1])
    start, advance = _compiled()
    # The chain follows small changes in the mixture far sooner than large ones.
    order = np.argsort([next(iter(mixture.values())) for mixture, _ in values], kind="stable")
    with threadpool_limits(1):
        for batch, turn in progress(np.ndindex(len(batches), len(draws)), "Conditioning"):
            draw = order[turn]
            if turn == 0:
                data, seed = jax.device_put(batches[batch]), rng.integers(2**63, dtype=np.uint64)
                chain = start(kind, data, values[draw], jax.random.key(int(seed)))
            length = sweeps + _WARMUP * (turn == 0)
            chain, *found = advance(kind, data, values[draw], chain, seed, length)
            field[draw, batch], radial[draw, batch] = found
    field, radial = field.reshape(len(draws), -1, field.shape[-1]), radial.reshape(len(draws), -1)
    return replace(draws, field=field[:, : len(rows)], radial=radial[:, : len(rows)])
