"""Whether JAX computes on the CPU. Some code takes another form on a GPU, with the same result."""

from typing import Any

import jax


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def for_cpu(options: Any) -> Any:
    """Compiler options that no other device should be given."""
    return options if on_cpu() else None
