"""A sampler compiled for one model and one size of data."""

import ctypes
import math
import sys
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.backend import QUICKLY, for_cpu, level
from htsm.inference.kept import each_draw, each_field
from htsm.inference.mcmc.kernel import Kernel, Underway
from htsm.inference.mcmc.placement import OneDevice
from htsm.margins.censoring.peaks import Peaks
from htsm.model.builtin import BuiltinModel
from htsm.model.observe import MODEL_LOCK
from htsm.model.parameters import Parameters

ONE_CORE: Any = {
    "xla_cpu_prefer_vector_width": 512,  # a quarter faster, where a CPU has such vectors
    # Each chain has a core. Splitting its loops over threads costs half as much CPU time again.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_multi_thread_eigen": False,
}
_SMALL = 20_000  # cells, below which only the hot pieces repay thorough compiling


def _finished(compiling: Future[Any]) -> Any:
    """Wait for the compiler, and give back the memory that it frees and glibc would keep."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    while trim is not None:
        done, _ = wait([compiling], timeout=0.3)
        trim(0)
        if done:
            break
    return compiling.result()


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype), tree)


class Programs(NamedTuple):
    """`start(key, data)` and `fields(data, chain)` return a tuple of one. `drawn` has the shapes
    of one draw, which the last piece returns as a single vector."""

    start: Any
    fields: Any
    pieces: list[Any]
    drawn: Any

    def advance(self, key: Array, data: Any, chain: Any, warmup: int, length: int) -> Any:
        """The chain after so many iterations, and their draws."""
        leaves, structure = jax.tree.flatten(self.drawn)
        ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
        rows = np.empty((length, ends[-1]))
        for index in range(length):
            given: Any = (Underway(chain),)
            for piece in self.pieces:
                given = piece(key, data, given[0], warmup)
            chain, rows[index] = given
        columns = zip(np.split(rows, ends[:-1], axis=1), leaves, strict=True)
        arrays = [x.reshape(length, *leaf.shape).astype(leaf.dtype) for x, leaf in columns]
        return chain, jax.tree.unflatten(structure, arrays)


class Sampler:
    """The compiled functions of a run. Data are arguments, so other data reuse them.

    Each iteration's key follows from the chain's key and the iteration's number alone, so the
    draws do not depend on how a run is cut into calls.
    """

    def __init__(
        self, model: Callable[..., Any], kernel: Kernel, fixed_warmup: int, placement: OneDevice
    ) -> None:
        self._model, self._kernel, self._placement = model, kernel, placement
        self._warmup = fixed_warmup
        self._compiled: dict[Any, Programs] = {}

    def _compile(self, data: Any, peaks: Peaks, pool: Executor) -> Programs:
        """Each function is compiled while the next is traced."""
        kernel, placement, drawn = self._kernel, self._placement, []
        parameters_of = partial(placement.parameters, self._model)

        def start(key: Array, data: Any) -> tuple[Any]:
            key = jax.random.fold_in(key, 0)
            return (kernel.start(key, parameters_of(data), self._warmup, None),)

        def fields(data: Any, chain: Any) -> tuple[dict[str, Array]]:
            parameters = parameters_of(data)
            latents = jax.tree.map(parameters.gathered, kernel.fields(parameters, chain))
            return (each_field(parameters.whole(chain.vector), latents),)

        def recorded(parameters: Parameters, chain: Any, stats: Any) -> tuple[Any, Array]:
            draw = each_draw(parameters.whole(chain.vector), chain.vector) | {"sample_stats": stats}
            drawn.append(_shapes(draw))
            return chain, jnp.concatenate([x.ravel().astype(float) for x in jax.tree.leaves(draw)])

        def piece(places: range, key: Array, data: Any, given: Underway, warmup: Any) -> Any:
            parameters, key = parameters_of(data), jax.random.fold_in(key, given.chain.count + 1)
            warmup = self._warmup if kernel.fixed_warmup else warmup
            given = kernel.through(places, key, parameters, given, warmup)
            last = places.stop == len(kernel.moves)
            return recorded(parameters, given.chain, given.statistics) if last else (given,)

        def submit(function: Any, owns: Any, options: Any, *arguments: Any) -> Any:
            lowered = placement.jit(function, *owns).lower(*arguments)
            compiling.append(pool.submit(lowered.compile, for_cpu(options)))
            return _shapes(lowered.out_info[0])

        cells, pieces = peaks.kind.size, kernel.pieces(Parameters(self._model, (peaks,)), peaks)
        compiling: list[Future[Any]] = []
        key, seldom = jax.random.key(0), level(int(cells >= _SMALL)) | QUICKLY
        thorough = level(2) | ONE_CORE
        usual = level(1) | QUICKLY | ONE_CORE if cells < _SMALL else thorough
        with MODEL_LOCK:
            chain = submit(start, ((False, True), (True,)), seldom, key, data)
            given = Underway(chain)
            for places in pieces:
                last = places.stop == len(kernel.moves)
                owns = (False, True, True, False), (True, False) if last else (True,)
                hot = len(pieces) == 1 or any(kernel.moves[k].hot for k in places)
                options = thorough if hot else usual
                given = submit(partial(piece, places), owns, options, key, data, given, 0)
            submit(fields, ((True, True), (False,)), seldom, data, chain)
        first, *middle, final = map(_finished, compiling)
        return Programs(first, final, middle, drawn[-1])

    def for_data(self, data: Any, peaks: Peaks, pool: Executor) -> Programs:
        leaves, structure = jax.tree.flatten(data)
        signature = structure, tuple(jax.typeof(leaf) for leaf in leaves)
        if signature not in self._compiled:
            self._compiled[signature] = self._compile(data, peaks, pool)
        return self._compiled[signature]


_builtin_sampler = lru_cache(maxsize=4)(Sampler)


def sampler_for(
    model: Callable[..., Any], kernel: Kernel, warmup: int, where: OneDevice
) -> Sampler:
    """A user's function is traced afresh, as it may read variables that have since changed."""
    build: Any = _builtin_sampler if isinstance(model, BuiltinModel) else Sampler
    return build(model, kernel, warmup if kernel.fixed_warmup else 0, where)
