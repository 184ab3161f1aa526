"""A sampler compiled for one model and one size of data."""

import ctypes
import sys
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.backend import for_cpu
from htsm.inference.mcmc.kept import each_draw, each_field
from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.placement import OneDevice
from htsm.model.builtin import BuiltinModel
from htsm.model.observe import MODEL_LOCK

LONGEST_CALL = 250  # iterations
ONE_CORE: Any = {
    "xla_cpu_prefer_vector_width": 512,  # a quarter faster, where a CPU has such vectors
    # Each chain has a core. Splitting its loops over threads costs half as much CPU time again.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_multi_thread_eigen": False,
}
# For code that runs seldom: it compiles in half the time and memory.
QUICKLY: Any = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def _finished(compiling: Future[Any]) -> Any:
    """Wait for the compiler, and give back the memory that it frees and glibc would keep."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    while trim is not None:
        done, _ = wait([compiling], timeout=0.3)
        trim(0)
        if done:
            break
    return compiling.result()


class Sampler:
    """The three compiled functions of a run. Data are arguments, so other data reuse them.

    Each iteration's key follows from the chain's key and the iteration's number alone, so the
    draws do not depend on how a run is cut into calls.
    """

    def __init__(
        self, model: Callable[..., Any], kernel: Kernel, fixed_warmup: int, placement: OneDevice
    ) -> None:
        def start(key: Array, data: Any) -> tuple[Any]:
            key = jax.random.fold_in(key, 0)
            return (kernel.start(key, placement.parameters(model, data), fixed_warmup, None),)

        def advance(key: Array, data: Any, state: Any, warmup: Any, length: Array) -> Any:
            parameters = placement.parameters(model, data)
            warmup = fixed_warmup if kernel.fixed_warmup else warmup

            @jax.jit
            def step(state: Any) -> Any:
                step_key = jax.random.fold_in(key, state.count + 1)
                state, stats = kernel.iterate(step_key, parameters, state, warmup)
                drawn = each_draw(parameters.whole(state.vector), state.vector)
                return state, drawn | {"sample_stats": stats}

            def record(index: Array, carry: Any) -> Any:
                state, drawn = step(carry[0])
                return state, jax.tree.map(lambda all_, d: all_.at[index].set(d), carry[1], drawn)

            shapes = step.eval_shape(state)[1]
            blank = jax.tree.map(lambda s: jnp.zeros((LONGEST_CALL, *s.shape), s.dtype), shapes)
            return jax.lax.fori_loop(0, length, record, (state, blank))

        def fields(data: Any, state: Any) -> tuple[dict[str, Array]]:
            parameters = placement.parameters(model, data)
            latents = jax.tree.map(parameters.gathered, kernel.fields(parameters, state))
            return (each_field(parameters.whole(state.vector), latents),)

        self._functions = [
            placement.jit(start, (False, True), (True,)),
            placement.jit(advance, (False, True, True, False, False), (True, False)),
            placement.jit(fields, (True, True), (False,)),
        ]
        self._compiled: dict[Any, Any] = {}

    def for_data(self, data: Any, pool: Any) -> list[Any]:
        """`start`, `advance` and `fields`. The large one compiles alone, to bound memory."""
        leaves, structure = jax.tree.flatten(data)
        signature = structure, tuple(jax.typeof(leaf) for leaf in leaves)
        if signature not in self._compiled:
            start, advance, fields = self._functions
            key = jax.random.key(0)
            with MODEL_LOCK:
                lowered = start.lower(key, data)
                starting = pool.submit(lowered.compile, for_cpu(QUICKLY))
                shapes = lowered.out_info[0]
                state = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype), shapes)
                large, last = advance.lower(key, data, state, 0, 0), fields.lower(data, state)
            small = _finished(starting), last.compile(for_cpu(QUICKLY))
            advancing = _finished(pool.submit(large.compile, for_cpu(ONE_CORE)))
            self._compiled[signature] = [small[0], advancing, small[1]]
        return self._compiled[signature]


_builtin_sampler = lru_cache(maxsize=4)(Sampler)


def sampler_for(
    model: Callable[..., Any], kernel: Kernel, warmup: int, where: OneDevice
) -> Sampler:
    """A user's function is traced afresh, as it may read variables that have since changed."""
    build: Any = _builtin_sampler if isinstance(model, BuiltinModel) else Sampler
    return build(model, kernel, warmup if kernel.fixed_warmup else 0, where)
