"""Whether JAX computes on the CPU, and its compiler's options there. Some code takes another form
on a GPU, with the same result."""

import os
from typing import Any

import jax

# It compiles in half the time and memory, and runs up to a half slower.
QUICKLY: Any = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def for_cpu(options: Any) -> Any:
    """Compiler options that no other device should be given."""
    return options if on_cpu() else None


def level(optimisation: int) -> dict[str, Any]:
    """From 0 to 3, unless `XLA_FLAGS` sets it."""
    name = "xla_backend_optimization_level"
    chosen = {} if name in os.environ.get("XLA_FLAGS", "") else {name: optimisation}
    return chosen | {"xla_cpu_parallel_codegen_split_count": 1}  # programs compile side by side
