"""A sampler as three pure functions, and the NumPyro kernel that wraps them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from htsm.errors import InputError
from htsm.model.observe import Intercept
from htsm.model.parameters import Parameters


class Method(NamedTuple):
    """A chain's state is a pytree with the fields `vector` and `count`.

    Attributes:
        start: (key, parameters, warm-up length, vector or None) -> state.
        iterate: (key, parameters, state, warm-up length) -> (state, statistics).
        fields: (parameters, state) -> Z, (replicates, sites), and R, (replicates,).
    """

    start: Callable[[Array, Parameters, int, Array | None], Any]
    iterate: Callable[[Array, Parameters, Any, int], tuple[Any, dict[str, Array]]]
    fields: Callable[[Parameters, Any], tuple[Array, Array]]


class KernelState(NamedTuple):
    """
    Attributes:
        z: the global parameters, unconstrained, by name.
        accept_prob: of the move of the mixture's and the margin's parameters.
        chain: the method's own state.
    """

    z: dict[str, Array]
    accept_prob: Array
    chain: Any
    num_warmup: Array
    rng_key: Array


class Kernel(MCMCKernel):
    """Runs a `Method` under `numpyro.infer.MCMC`, with any of its chain methods."""

    def __init__(self, model: Callable[..., Any], method: Method) -> None:
        self._model, self._method = model, method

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
        if init_params is not None and set(init_params) != set(parameters.shapes):
            raise InputError(
                f"init_params must give the unconstrained values of {list(parameters.shapes)}."
            )

        def start(key: Array, given: Any) -> KernelState:
            key, start_key = jax.random.split(key)
            vector = None if given is None else parameters.join(given)
            chain = self._method.start(start_key, parameters, num_warmup, vector)
            rate, warmup = jax.numpy.zeros(()), jax.numpy.asarray(num_warmup, int)
            return KernelState(parameters.split(chain.vector), rate, chain, warmup, key)

        return jax.jit(start if is_prng_key(rng_key) else jax.vmap(start))(rng_key, init_params)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        parameters = Parameters(self._model, model_args, model_kwargs)

        def step(state: KernelState) -> KernelState:
            key, step_key = jax.random.split(state.rng_key)
            warmup: Any = state.num_warmup
            chain, stats = self._method.iterate(step_key, parameters, state.chain, warmup)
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
