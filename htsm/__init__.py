"""Bayesian models of spatial extremes on NumPyro and JAX.

Importing htsm turns on JAX's 64-bit floats for the whole process. Names load on first use,
so the import itself is quick and creates no JAX array. `__init__.pyi` lists them.
"""

import lazy_loader as _lazy
import wrapt as _wrapt

# This waits for JAX to be imported. An environment variable would reach child processes too.
_wrapt.register_post_import_hook(lambda jax: jax.config.update("jax_enable_x64", True), "jax")

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
