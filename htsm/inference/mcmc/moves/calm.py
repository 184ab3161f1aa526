"""The move of the replicates that have no exceedance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import coloured
from htsm.inference import noise
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.moves.metropolis import acceptance, choose
from htsm.model.coordinates.anchored import Frame, radial_log_prob
from htsm.model.coordinates.cells import transform

_STEPS, _REACH = 3, 3.0  # uniform steps in the stored R, whose prior has a deviation near 1


class CalmReplicates(Move):
    """A new field from the prior for each such replicate, and then random walks of its R.

    The field passes if it too stays below the thresholds. That is likeliest where it is smooth,
    and moves of single cells would take hundreds of iterations to change its level.

    R is free until the field's highest cell meets the threshold, and then stops dead. Under the
    Pareto link that wall can be too steep for a trajectory, which therefore leaves these R alone.
    """

    name, opens_piece = "calm", True

    def step(self, seed: Array, target: Target, state: State, tuning: Any) -> Moved:
        parts, layout, stored = target.parts(state), target.layout, state.latents
        mixture, x = parts.mixture, transform(parts, layout, stored.readings).x
        before = Frame.at(mixture, layout, x, stored.radial)
        field_seed, walk_seed = noise.split(target.own(seed))
        field = target.field_at(state.vector)[1]
        fresh = before.offset(coloured(field, noise.normal(field_seed, x.shape)))

        def one(index: Array, carry: Any) -> Any:
            """Step -1 finds the density at the start, and step 0 tries the new field."""
            size, chance = noise.uniform(noise.child(walk_seed, index + 1), (2, x.shape[1]))
            radial = carry[0] + (index > 0) * _REACH * (2 * size - 1)
            frame, cells = Frame.at(mixture, layout, x, radial), choose(index == 0, fresh, carry[1])
            offset = cells + (before.anchors.position - frame.anchors.position)
            density = frame.log_likelihood(offset).sum(0) + radial_log_prob(mixture, radial)
            accepted = (index < 0) | (chance < acceptance(density - carry[3]))
            return choose(accepted & layout.calm, (radial, cells, offset, density), carry)

        start = stored.radial, stored.cells, stored.cells, jnp.zeros_like(stored.radial)
        steps = jnp.where(layout.calm.any(), _STEPS, -1)
        radial, _, cells, _ = jax.lax.fori_loop(-1, steps, one, start)
        return state._replace(latents=stored._replace(radial=radial, cells=cells)), tuning, {}
