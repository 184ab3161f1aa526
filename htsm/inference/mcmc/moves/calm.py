"""The move of R in the replicates that have no exceedance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.inference.mcmc import noise
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.metropolis import acceptance, choose
from htsm.model.cells import transform
from htsm.model.coordinates import Frame, radial_log_prob

_STEPS, _REACH = 2, 3.0  # uniform steps in the stored R, whose prior has a deviation near 1


class CalmReplicates(Move):
    """Random walks of each such R with the field fixed.

    It is free until the field's highest cell meets the threshold, and then stops dead. Where the
    field is smooth that wall is too steep for a trajectory, which therefore leaves these R alone.
    """

    name, opens_piece = "calm", True

    def step(self, seed: Array, target: Target, state: State, tuning: Any) -> Moved:
        parts, layout, stored = target.parts(state), target.layout, state.latents
        mixture, x = parts.mixture, transform(parts, layout, stored.readings).x
        position = Frame.at(mixture, layout, x, stored.radial).anchors.position

        def one(index: Array, carry: Any) -> Any:
            """Step -1 has no length, and finds the density at the start."""
            size, chance = noise.uniform(noise.child(target.own(seed), index + 1), (2, x.shape[1]))
            radial = carry[0] + (index >= 0) * _REACH * (2 * size - 1)
            frame = Frame.at(mixture, layout, x, radial)
            offset = stored.cells + (position - frame.anchors.position)
            density = frame.log_likelihood(offset).sum(0) + radial_log_prob(mixture, radial)
            accepted = (index < 0) | (chance < acceptance(density - carry[2]))
            return choose(accepted & layout.calm, (radial, offset, density), carry)

        start = stored.radial, stored.cells, jnp.zeros_like(stored.radial)
        radial, cells, _ = jax.lax.fori_loop(
            -1, jnp.where(layout.calm.any(), _STEPS, -1), one, start
        )
        return state._replace(latents=stored._replace(radial=radial, cells=cells)), tuning, {}
