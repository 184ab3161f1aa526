"""Whether JAX computes on the CPU. Some code takes another form on a GPU, with the same result."""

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
    """From 0 to 3. Each fit compiles about a thousand small loops, which gain little above 1."""
    return {
        "xla_backend_optimization_level": optimisation,
        "xla_cpu_parallel_codegen_split_count": 1,
    }
