"""NumPyro's NUTS on a model function, started from a short run of the anchored sampler.

From a cold start NUTS sticks at the margin's endpoint, or far from the typical field.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from htsm.inference.kept import recorded
from htsm.inference.mcmc.kernel import Kernel, Underway
from htsm.inference.mcmc.kernels import WITHOUT_GRADIENTS
from htsm.model.coordinates.anchored import Latents, latent_fields, to_anchored
from htsm.model.coordinates.cells import Layout
from htsm.model.coordinates.heights import Ranking
from htsm.model.observe import LATENT_SITES, generic_density, generic_deviation
from htsm.model.parameters import Parameters
from htsm.model.parts import refuse_extensions

_WALK_ITERATIONS = 300
_TARGET = 0.95
_STARTS = 8


class _Chain(NamedTuple):
    """`state` is NumPyro's, without its key."""

    vector: Array
    count: Array  # type: ignore[assignment]
    state: Any


def _warm_start(key: Array, parameters: Parameters, vector: Array | None) -> tuple[Array, Any]:
    """The vector of global parameters, and the latent sites, after a short random walk."""
    start_key, walk_key = jax.random.split(key)

    def step(chain: Any, key: Array) -> Any:
        return WITHOUT_GRADIENTS.iterate(key, parameters, chain, _WALK_ITERATIONS)[0], None

    chain = WITHOUT_GRADIENTS.start(start_key, parameters, _WALK_ITERATIONS, vector)
    chain, _ = jax.lax.scan(step, chain, jax.random.split(walk_key, _WALK_ITERATIONS))
    parts = parameters(chain.vector).parts
    layout = Layout.of(parts)
    latents = to_anchored(parts, layout, chain.latents, generic_deviation(layout))
    if parameters.ranked:
        latents = latents._replace(readings=Ranking(parts).to_gaps(latents.readings))
    named = zip(LATENT_SITES, latents, strict=True)
    return chain.vector, {name: value for name, value in named if value is not None}


def init_to_warm_start(model: Callable[..., Any], *args: Any, seed: int = 0) -> Callable[..., Any]:
    """An `init_strategy` for NUTS: `NUTS(model, init_strategy=init_to_warm_start(model, peaks))`.

    It runs eight short, independent random walks. Each chain starts where one of them, picked
    by the chain's key, ended.
    """
    parameters = Parameters(model, args)
    refuse_extensions(parameters.extensions)

    def one(key: Array) -> dict[str, Array]:
        vector, latents = _warm_start(key, parameters, None)
        return parameters(vector).values | latents

    starts = jax.jit(partial(jax.lax.map, one))(jax.random.split(jax.random.key(seed), _STARTS))
    first, picked = next(iter(parameters.shapes)), {}

    def strategy(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["name"] == first:
            picked["index"] = jax.random.randint(site["kwargs"]["rng_key"], (), 0, _STARTS)
        return starts[site["name"]][picked["index"]]

    return partial(strategy)


def _kernel(key: Array, parameters: Parameters, warmup: int, z: dict[str, Array]) -> Any:
    kernel = NUTS(
        potential_fn=partial(potential_energy, parameters.model, parameters.args, {}),
        dense_mass=[tuple(parameters.shapes)],
        target_accept_prob=_TARGET,
        step_size=0.02,
    )
    return kernel, kernel.init(key, warmup, z)


def _keyless(state: Any) -> Any:
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))


class _Nuts(Kernel):
    """One move, whose state and tuning are NumPyro's own."""

    shares, fixed_warmup = False, True

    def start(
        self, key: Array, parameters: Parameters, warmup: int, vector: Array | None
    ) -> _Chain:
        walk_key, nuts_key = jax.random.split(key)
        vector, latents = _warm_start(walk_key, parameters, vector)
        _, state = _kernel(nuts_key, parameters, warmup, parameters.split(vector) | latents)
        return _Chain(vector, jnp.zeros((), int), _keyless(state))

    def through(
        self, places: range, key: Array, parameters: Parameters, given: Underway, warmup: int
    ) -> Underway:
        chain: _Chain = given.chain
        kernel, _ = _kernel(key, parameters, warmup, chain.state.z)
        adapt_state = chain.state.adapt_state._replace(rng_key=key)
        state = kernel.sample(chain.state._replace(rng_key=key, adapt_state=adapt_state), (), {})
        stats = {
            "acceptance_rate": state.accept_prob,
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        chain = _Chain(parameters.join(state.z), chain.count + 1, _keyless(state))
        return Underway(chain, statistics=stats)

    def fields(self, parameters: Parameters, chain: _Chain) -> dict[str, Array]:
        parts = parameters(chain.vector).parts
        latents = Latents(*map(chain.state.z.get, LATENT_SITES))
        _, stored = generic_density(parts, latents, lambda _: 0.0)
        return recorded(parts, *latent_fields(parts, stored), stored.readings)


NO_U_TURN = _Nuts()
