"""Moves of many heights at once, under the rank likelihood. One alone has little room between
its neighbours in rank."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from htsm.inference import noise
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.moves import truncation
from htsm.inference.mcmc.moves.metropolis import Walk, acceptance, choose
from htsm.inference.mcmc.moves.ordered import Complete
from htsm.inference.mcmc.moves.walks import SETTLING
from htsm.margins.censoring.peaks import Peaks
from htsm.model.coordinates.anchored import Frame, Latents
from htsm.model.coordinates.cells import placed
from htsm.model.coordinates.heights import Heights, origin
from htsm.model.parameters import Parameters

_EVENTS = 6  # below so many, a gap wide enough to part two replicates at every site is rare
_HUGE = 1e130  # beyond this R, the square of x is close to overflowing


@dataclass(frozen=True)
class StationWalks(Move):
    """Shift and stretch each station's heights, as a change in its threshold and scale would.

    Its cells keep their anchored coordinates. Stations are judged in turn, each by Metropolis.
    """

    steps: int
    name, waits, opens_piece = "stations", SETTLING, True

    def applies(self, parameters: Parameters, peaks: Peaks) -> bool:
        return parameters.ranked

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Any:
        return jax.vmap(lambda _: Walk.start(2))(jnp.zeros(sites)) if parameters.ranked else {}

    def step(self, seed: Array, target: Target, state: State, tuning: Walk) -> Moved:
        (parameters, layout, *_), parts, stored = target, target.parts(state), state.latents
        peaks, precision, origins = parts.peaks, target.precision(state), origin(parts)
        order, shifts = peaks.sites.order, not parts.states_rate
        rows, stretched = jnp.argsort(order), jnp.maximum(peaks.ranked - shifts, 0)

        # With one site moving at a time, the field cannot move as one. With the long tail here,
        # the range had a fifth fewer effective draws on a network of 12 stations.
        alone = layout._replace(staying=1.0, long_tail=False)

        def frame_at(heights: Heights) -> tuple[Frame, Array]:
            x, log_slope = placed(peaks, layout, origins, heights)
            return Frame.at(parts.mixture, alone, x, stored.radial), layout.place(log_slope, 0.0)

        anchored = frame_at(stored.readings)[0].to_anchored(stored.cells, precision.deviation)

        def visit(mean: Array, deviation: Array, given: Any) -> Array:
            old, new, surplus = given
            cost = ((new - old) * (0.5 * (new + old) - mean)).sum(-1, keepdims=True) / deviation**2
            return jnp.where(parameters.total(cost) < surplus, new, old)

        def one(index: Array, carry: Any) -> Any:
            """Step -1 has no length, and finds the terms at the start."""
            heights, (offset, z, terms), walks = carry
            step_seed, accept_seed = noise.split(noise.child(seed, index + 1))
            direction, first = noise.normal(step_seed, (len(order), 2)), index < 0
            shift, log_stretch = (walks.factor * direction[:, None]).sum(-1).T * ~first
            log_stretch = jnp.where(stretched > 0, log_stretch, 0.0)
            moved = heights.warped(peaks, heights.thresholds, shift * shifts, log_stretch)
            frame, log_slope = frame_at(moved)
            new_offset, new_z, cells = frame.cell_terms(anchored, precision.deviation)
            new_terms = parameters.total((cells + log_slope).sum(1, keepdims=True))
            chance = stretched * log_stretch - jnp.log(noise.uniform(accept_seed, (len(order),)))
            surplus = new_terms - terms + chance[order, None]
            swept = precision.sweep(z, visit, (z, new_z, surplus))
            changed = parameters.total((swept != z).sum(1, keepdims=True)) > 0
            accepted = changed[rows, 0]
            heights = Heights(
                jnp.where(accepted[peaks.exceedances.site], moved.exceedances, heights.exceedances),
                jnp.where(accepted, moved.thresholds, heights.thresholds),
            )
            adapt = jax.vmap(Walk.adapted, (0, 0, 0, None))
            walks = choose(first, walks, adapt(walks, direction, 1.0 * accepted, target.adapting))
            found = choose(changed | first, (new_offset, new_z, new_terms), (offset, z, terms))
            return heights, found, walks

        blank = stored.cells, stored.cells, stored.cells[:, :1]
        heights, (offset, *_), tuning = jax.lax.fori_loop(
            -1, self.steps, one, (stored.readings, blank, tuning)
        )
        return State(state.vector, Latents(stored.radial, offset, heights), precision), tuning, {}


class LargestEvents(Move):
    """Multiply the k largest R by one factor, for each small k, with the field and nuggets fixed.

    Where the same replicates come first at every station, the ranks do not say by how much.
    """

    name, waits = "largest", SETTLING

    def applies(self, parameters: Parameters, peaks: Peaks) -> bool:
        return parameters.ranked

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Any:
        return {"log_step": jnp.full(_EVENTS, -2.0, float)} if parameters.ranked else {}

    def step(self, seed: Array, target: Target, state: State, tuning: Any) -> Moved:
        (parameters, layout, *_), parts, stored = target, target.parts(state), state.latents
        nugget_seed, walk_seed = noise.split(seed)
        mixture, law, frame = parts.mixture, parts.mixture.radial(), Frame.of(parts, layout, stored)
        _, drawn = truncation.draw_nuggets(target.own(nugget_seed), frame, stored.cells)
        complete = Complete.of(parameters.ranking(parts), frame, stored, drawn)
        radial, _ = mixture.link.radial(stored.radial, law)
        nugget = mixture.tau * complete.nugget
        every = parameters.gathered(radial)
        place = (jax.lax.top_k(every, min(_EVENTS, len(every)))[0][:, None] > radial).sum(0)
        floor = getattr(law.support, "lower_bound", 0.0)

        def x_at(log_factor: Array) -> Array:
            """A product, as R can fall by more digits than a difference would keep."""
            scaled = (complete.x - nugget) * jnp.exp(log_factor) + nugget
            return jnp.where(log_factor == 0, complete.x, scaled)

        def one(index: Array, carry: Any) -> Any:
            log_factor, log_step = carry
            step_seed, accept_seed = noise.split(noise.child(walk_seed, index))
            chosen = place <= (k := index % _EVENTS)
            change = chosen * jnp.exp(log_step[k]) * noise.normal(step_seed)
            old, new = radial * jnp.exp(log_factor), radial * jnp.exp(log_factor + change)
            rest = parameters.largest(jnp.where(chosen, floor, new).max())
            apart = rest < -parameters.largest(jnp.where(chosen, -new, -jnp.inf).max())
            gain = parameters.total((law.log_prob(new) - law.log_prob(old) + change).sum())
            held = parameters.largest(jnp.maximum(old, new).max()) < _HUGE
            allowed = apart & held & complete.in_order(x_at(log_factor + change))
            rate = jnp.where(allowed, acceptance(gain), 0.0)
            log_step = log_step.at[k].add(target.pace * (rate - 0.3))
            return log_factor + (noise.uniform(accept_seed) < rate) * change, log_step

        start = jnp.zeros_like(radial), tuning["log_step"]
        log_factor, log_step = jax.lax.fori_loop(0, 2 * _EVENTS, one, start)
        moved = log_factor != 0
        new = mixture.link.with_log_excess(jnp.log(radial * jnp.exp(log_factor) - floor))
        latents = complete.restated(
            jnp.where(moved, new, stored.radial),
            stored.cells,
            x_at(log_factor),
            complete.nugget,
            moved & layout.exceeds,
        )
        return state._replace(latents=latents), {"log_step": log_step}, {}
