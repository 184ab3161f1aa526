"""Bayesian models of spatial extremes on NumPyro and JAX.

Importing htsm turns on JAX's 64-bit floats for the whole process. Names load on first use,
so the import itself is quick and creates no JAX array. `__init__.pyi` lists them.
"""

import os as _os
import sys as _sys

import lazy_loader as _lazy

_os.environ["JAX_ENABLE_X64"] = "1"
if "jax" in _sys.modules:
    _sys.modules["jax"].config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
