"""A move that htsm does not ship, in one file."""

import jax
import jax.numpy as jnp

from htsm.inference import noise
from htsm.inference.mcmc.kernel import Move, State
from htsm.inference.mcmc.moves.metropolis import acceptance, choose
from htsm.model.coordinates.anchored import log_density, to_anchored


class WholeWalk(Move):
    """One random-walk step of all the global parameters, with the anchored latents fixed."""

    name = "whole"

    def init(self, parameters, sites, replicates):
        return {"log_scale": jnp.full((), -2.0, float)}

    def step(self, seed, target, state, tuning):
        parameters, layout, *_ = target
        deviation = jnp.full(len(layout.exceeds), 0.3)
        anchored = to_anchored(target.parts(state), layout, state.latents, deviation)

        def density(vector):
            (log_prior, field), parts = target.field_at(vector), parameters(vector).parts
            found, stored = log_density(parts, layout, anchored, deviation, field.log_prob)
            return parameters.total(log_prior + found), stored

        step_seed, accept_seed = noise.split(seed)
        step = jnp.exp(tuning["log_scale"]) * noise.normal(step_seed, state.vector.shape)
        densities, stored = jax.lax.map(density, state.vector + jnp.stack([0 * step, step]))
        rate = acceptance(densities[1] - densities[0])
        moved = State(state.vector + step, jax.tree.map(lambda pair: pair[1], stored))
        state = choose(noise.uniform(accept_seed) < rate, moved, State(*state[:2]))
        tuning = {"log_scale": tuning["log_scale"] + target.pace * (rate - 0.3)}
        return state, tuning, {"acceptance_rate": rate}
