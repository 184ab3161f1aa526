"""Turning on JAX's 64-bit floats without importing JAX, and without an environment variable."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


class _OnImport:
    """An import hook that waits for JAX, and is gone once that has loaded."""

    _looking = False

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != "jax" or self._looking:
            return None
        self._looking = True
        try:
            spec: Any = find_spec(name)
        finally:
            self._looking = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_configure(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:
                    module.config.update("jax_enable_x64", True)
                    sys.meta_path = [finder for finder in sys.meta_path if finder is not self]

            spec.loader.exec_module = execute_and_configure
        return spec


def use_64_bits() -> None:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _OnImport())
