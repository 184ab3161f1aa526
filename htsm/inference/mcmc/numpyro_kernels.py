"""htsm's kernels, for `numpyro.infer.MCMC`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from htsm.errors import InputError
from htsm.inference.mcmc import kernels
from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.paper import PAPER
from htsm.model.observe import Intercept
from htsm.model.parameters import Parameters
from htsm.model.parts import refuse_extensions


class KernelState(NamedTuple):
    """
    Attributes:
        z: the global parameters, unconstrained, by name.
        accept_prob: of the move of the mixture's and the margin's parameters.
        chain: the kernel's own state.
    """

    z: dict[str, Array]
    accept_prob: Array
    chain: Any
    num_warmup: Array
    rng_key: Array


class _Adapter(MCMCKernel):
    """Runs a `Kernel` under `numpyro.infer.MCMC`, with any of its chain methods."""

    def __init__(self, model: Callable[..., Any], kernel: Kernel) -> None:
        self._model, self._kernel = model, kernel

    @property
    def model(self) -> Callable[..., Any]:
        """As the kernel sees it, without latent sites. ArviZ runs it to look for observed ones."""

        def intercepted(*args: Any, **kwargs: Any) -> None:
            with Intercept():
                self._model(*args, **kwargs)

        return intercepted

    @property
    def sample_field(self) -> str:
        return "z"

    def get_diagnostics_str(self, state: KernelState) -> str:
        return f"acceptance {state.accept_prob:.2f}"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> KernelState:
        parameters = Parameters(self._model, model_args, model_kwargs)
        refuse_extensions(parameters.extensions)
        if init_params is not None and set(init_params) != set(parameters.shapes):
            raise InputError(
                f"init_params must give the unconstrained values of {list(parameters.shapes)}."
            )

        def start(key: Array, given: Any) -> KernelState:
            key, start_key = jax.random.split(key)
            vector = None if given is None else parameters.join(given)
            chain = self._kernel.start(start_key, parameters, num_warmup, vector)
            rate, warmup = jax.numpy.zeros(()), jax.numpy.asarray(num_warmup, int)
            return KernelState(parameters.split(chain.vector), rate, chain, warmup, key)

        return jax.jit(start if is_prng_key(rng_key) else jax.vmap(start))(rng_key, init_params)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        parameters = Parameters(self._model, model_args, model_kwargs)

        def step(state: KernelState) -> KernelState:
            key, step_key = jax.random.split(state.rng_key)
            warmup: Any = state.num_warmup
            chain, stats = self._kernel.iterate(step_key, parameters, state.chain, warmup)
            z = parameters.split(chain.vector)
            return KernelState(z, stats["acceptance_rate"], chain, warmup, key)

        return step(state) if is_prng_key(state.rng_key) else jax.vmap(step)(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        parameters = Parameters(self._model, model_args, model_kwargs)

        def constrained(z: dict[str, Array]) -> dict[str, Array]:
            name, shape = next(iter(parameters.shapes.items()))
            if z[name].ndim > len(shape):
                return jax.vmap(constrained)(z)
            return parameters(parameters.join(z)).values

        return constrained


class AdaptiveRandomWalk(_Adapter):
    """An adaptive sampler in anchored coordinates, for any model that calls `htsm.observe`.

    The latent field stays in the kernel's state, and only the global parameters are collected.
    Each chain finds its own start. Adaptation ends with warm-up, for which 300 iterations are
    usually enough, or 2,000 without gradients.

    Args:
        model: a NumPyro model function.
        gradients: move the latents and the parameters together, by short Hamiltonian
            trajectories. False gives random walks, which are slower but differentiate nothing.
    """

    def __init__(self, model: Callable[..., Any], *, gradients: bool = True) -> None:
        super().__init__(model, kernels.DEFAULT if gradients else kernels.WITHOUT_GRADIENTS)


class PaperGibbs(_Adapter):
    """The paper's own sampler, for comparison. It mixes only on a few sites with a large nugget.

    Args:
        model: a NumPyro model function that calls `htsm.observe`.
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__(model, PAPER)
