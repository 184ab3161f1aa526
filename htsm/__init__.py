"""Bayesian models of spatial extremes on NumPyro and JAX.

Importing htsm turns on JAX's 64-bit floats for the whole process. Names load on first use,
so the import itself is quick and creates no JAX array.
"""

import importlib
import os
import sys
from typing import Any

os.environ["JAX_ENABLE_X64"] = "1"
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)

__version__ = "0.1.0"

_HOMES = {
    "AdaptiveRandomWalk": "kernels.random_walk",
    "GaussianScaleMixture": "distributions.gaussian_mixture",
    "GeneralizedPareto": "distributions.generalized_pareto",
    "HuserOpitzThibaud": "distributions.huser_opitz_thibaud",
    "HuserWadsworth": "distributions.huser_wadsworth",
    "InputError": "errors",
    "Matern": "spatial.matern",
    "PaperGibbs": "kernels.paper",
    "StudentTMixture": "distributions.student_t",
    "censor": "margins.censor",
    "example": "data.example",
    "explore": "plots.exploration",
    "fit": "inference.fit",
    "init_to_warm_start": "kernels.nuts",
    "load": "inference.result",
    "observe": "model.observe",
    "read": "data.read",
    "simulate": "model.simulate",
}

__all__ = sorted([*_HOMES, "answers"])


def __getattr__(name: str) -> Any:
    if name == "answers":
        return importlib.import_module("htsm.answers")
    if name not in _HOMES:
        raise AttributeError(f"module 'htsm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"htsm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
