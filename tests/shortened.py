"""Ways to spend less time in the compiler, which is most of a test's time.

`patch` is pytest's `monkeypatch.setattr`, or `setattr` in a process of its own.
"""

import dataclasses
import pkgutil

from new_move import WholeWalk
from numpyro.infer import MCMC

from htsm.answers import arguments
from htsm.inference.mcmc import compiled
from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.settings import KERNELS, Settings

OPTIMISED = {"xla_backend_optimization_level": 1}
ONE_MOVE = Kernel((WholeWalk(),))
_MOST = {"draws": 4, "the number of fields": 200}


def optimise(patch):
    """For fits of over a thousand iterations: the quicker code then repays its compiling."""
    patch(compiled, "_ONE_CORE", compiled._ONE_CORE | OPTIMISED)


def one_move(patch):
    """Every kernel becomes one random walk on the model's whole density."""
    for choice in KERNELS.values():
        module, name = choice.method.split(":")
        patch(pkgutil.resolve_name(module), name, ONE_MOVE)


def shorten(patch):
    """The examples make the same calls, with few draws and few simulations."""
    checked, count, init = Settings.checked, arguments.count, MCMC.__init__

    def brief_settings(*given):
        return dataclasses.replace(checked(*given), chains=2, warmup=20, draws=20)

    def brief_count(value, name, least=1):
        return min(count(value, name, least), _MOST.get(name, value))

    def brief_init(self, kernel, **options):
        init(self, kernel, **options | {"num_warmup": 20, "num_samples": 20})

    patch(Settings, "checked", brief_settings)
    patch(arguments, "count", brief_count)
    patch(MCMC, "__init__", brief_init)
