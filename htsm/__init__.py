"""Bayesian models of spatial extremes on NumPyro and JAX.

Importing htsm turns on JAX's 64-bit floats for the whole process. Names load on first use,
so the import itself is quick and creates no JAX array. `__init__.pyi` lists them.
"""

import lazy_loader as _lazy

from htsm.precision import use_64_bits as _use_64_bits

_use_64_bits()

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
