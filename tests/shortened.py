"""Examples at a reduced length: the same calls, with few draws and few simulations.

Compiling is then most of the time, so the code is not optimised, and `walk` replaces `rw`.
"""

import dataclasses

from numpyro.infer import MCMC

from htsm.analysis import arguments
from htsm.inference import compiled
from htsm.inference.settings import Settings

_MOST = {"draws": 4, "the number of fields": 200}


def shorten(patch):
    """`patch` is pytest's `monkeypatch.setattr`, or `setattr` in a process of its own."""
    checked, count, init = Settings.checked, arguments.count, MCMC.__init__

    def brief_settings(*given):
        settings = checked(*given)
        kernel = "walk" if settings.kernel == "rw" else settings.kernel
        return dataclasses.replace(settings, kernel=kernel, chains=2, warmup=20, draws=20)

    def brief_count(value, name, least=1):
        return min(count(value, name, least), _MOST.get(name, value))

    def brief_init(self, kernel, **options):
        init(self, kernel, **options | {"num_warmup": 20, "num_samples": 20})

    patch(Settings, "checked", brief_settings)
    patch(arguments, "count", brief_count)
    patch(MCMC, "__init__", brief_init)
    for name in ("_ONE_CORE", "_QUICKLY"):
        patch(compiled, name, getattr(compiled, name) | {"xla_backend_optimization_level": 0})
