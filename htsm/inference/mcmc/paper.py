"""The Gibbs sampler of Zhang, Shaby and Wadsworth, as a baseline.

It moves the smooth process X* site by site, and then R and each parameter with X* held fixed.
Here `latents.cells` holds X*. Every step is a random walk, tuned by the log of its scale.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.dependence.fields.field import Field, build_field
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.inference import noise
from htsm.inference.kept import recorded
from htsm.inference.mcmc.kernel import Chain, Kernel, Move, Moved, State, Target
from htsm.inference.mcmc.moves.metropolis import acceptance, choose, walk_each
from htsm.inference.mcmc.moves.ordered import Complete
from htsm.inference.mcmc.moves.truncation import at_rank, draw_nuggets
from htsm.inference.mcmc.moves.walks import accept_in_turn
from htsm.margins.censoring.peaks import Peaks
from htsm.model.coordinates.anchored import Frame, Latents, latent_fields, radial_log_prob
from htsm.model.coordinates.cells import Layout, transform
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts
from htsm.special import log_normal_cdf, log_normal_pdf

_TARGET = 0.41
_STARTING_SWEEPS = 100


def _field(mixture: ScaleMixture, smooth: Array, stored: Array) -> tuple[Array, Array]:
    """Z, and log dZ / dX*; NaN where X* is impossible under this R."""
    return mixture.link.field_given(smooth, mixture.link.radial(stored, mixture.radial())[0])


def _likelihood(parts: Parts, layout: Layout, smooth: Array, readings: Any) -> Array:
    (x, log_jacobian), tau = transform(parts, layout, readings), parts.mixture.tau
    residual = (x - smooth) / tau
    exact = log_normal_pdf(residual) - jnp.log(tau) + layout.place(log_jacobian, 0.0)
    return jnp.where(
        layout.exceeds, exact, jnp.where(layout.censored, log_normal_cdf(residual), 0.0)
    )


def _smooth_log_prob(parts: Parts, field: Field, smooth: Array, radial: Array) -> Array:
    z, log_slope = _field(parts.mixture, smooth, radial)
    return field.log_prob(z) + log_slope.sum(0)


class _Smooth(Move):
    name = "smooth"

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Array:
        return jnp.full((sites, replicates), -2.0, float)

    def step(self, seed: Array, target: Target, state: State, tuning: Array) -> Moved:
        step_seed, accept_seed, fraction_seed, keep_seed = noise.split(seed, 4)
        parts = target.parts(state)
        layout = target.layout
        radial, smooth, fractions = state.latents
        likelihood = partial(_likelihood, parts, layout)
        moved = smooth + jnp.exp(tuning) * noise.normal(step_seed, smooth.shape)
        (z, old), (new_z, new) = (_field(parts.mixture, x, radial) for x in (smooth, moved))
        surplus = new + likelihood(moved, fractions) - (old + likelihood(smooth, fractions))
        surplus -= jnp.log(noise.uniform(accept_seed, smooth.shape))
        accepted = accept_in_turn(target.precision(state), z, new_z, surplus)
        smooth = jnp.where(accepted, moved, smooth)
        if isinstance(fractions, Array):
            tried = fractions + noise.normal(fraction_seed, fractions.shape)
            gained = layout.take(likelihood(smooth, tried) - likelihood(smooth, fractions))
            taken = noise.uniform(keep_seed, fractions.shape) < acceptance(gained)
            fractions = jnp.where(taken & parts.peaks.exceedances.valid, tried, fractions)
        state = state._replace(latents=Latents(radial, smooth, fractions))
        return state, tuning + target.pace * (accepted - _TARGET), {}


class _Radial(Move):
    name = "radial"

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Array:
        return jnp.full(replicates, -2.0, float)

    def step(self, seed: Array, target: Target, state: State, tuning: Array) -> Moved:
        parts, field = target.parts(state), target.field_at(state.vector)[1]

        def density(radial: Array) -> Array:
            prior = radial_log_prob(parts.mixture, radial)
            return prior + _smooth_log_prob(parts, field, state.latents.cells, radial)

        radial, rate = walk_each(seed, density, state.latents.radial, jnp.exp(tuning), 1)
        state = state._replace(latents=state.latents._replace(radial=radial))
        return state, tuning + target.pace * (rate - _TARGET), {}


class _Heights(Move):
    """Under the rank likelihood, which the paper does not have: a Gibbs step for x given X*."""

    name = "heights"

    def applies(self, parameters: Parameters, peaks: Peaks) -> bool:
        return parameters.ranked

    def step(self, seed: Array, target: Target, state: State, tuning: Any) -> Moved:
        nugget_seed, step_seed = noise.split(seed)
        parts, (radial, smooth, _) = target.parts(state), state.latents
        frame = Frame.of(parts, target.layout, state.latents)
        stored = state.latents._replace(
            cells=frame.offset(_field(parts.mixture, smooth, radial)[0])
        )
        _, drawn = draw_nuggets(nugget_seed, frame, stored.cells)
        complete = Complete.of(target.parameters.ranking(parts), frame, stored, drawn)
        bounds, free = complete.room(target.done % 2)
        given = complete.x, bounds, noise.uniform(step_seed, smooth.shape)
        heights = complete.heights(at_rank(smooth, parts.mixture.tau, given), free)
        return state._replace(latents=Latents(radial, smooth, heights)), tuning, {}


@dataclass(frozen=True)
class _EachParameter(Move):
    """One at a time, of those that reach these terms. The blocks share one vector of scales."""

    cells: bool
    correlation: bool
    name = "parameters"

    def _block(self, parameters: Parameters) -> np.ndarray:
        if self.cells and self.correlation:
            return parameters.shared
        return parameters.cells_only if self.cells else parameters.field_only

    def applies(self, parameters: Parameters, peaks: Peaks) -> bool:
        return bool(len(self._block(parameters)))

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Array:
        return jnp.full(parameters.size, -2.0, float)

    def step(self, seed: Array, target: Target, state: State, tuning: Array) -> Moved:
        radial, smooth, fractions = state.latents

        def density(vector: Array) -> Array:
            total, parts, _ = target.parameters(vector)
            if self.cells:
                total += _likelihood(parts, target.layout, smooth, fractions).sum()
                total += radial_log_prob(parts.mixture, radial).sum()
            if self.correlation:
                field = build_field(parts.correlation, parts.peaks.sites)
                total += _smooth_log_prob(parts, field, smooth, radial).sum()
            return total

        def one(carry: Any, index: Array) -> Any:
            vector, current, scale = carry
            step_seed, accept_seed = noise.split(noise.child(seed, index))
            moved = vector.at[index].add(jnp.exp(scale[index]) * noise.normal(step_seed))
            found = density(moved)
            rate = acceptance(found - current)
            kept = choose(noise.uniform(accept_seed) < rate, (moved, found), (vector, current))
            return (*kept, scale.at[index].add(target.pace * (rate - _TARGET))), rate

        carry, block = (state.vector, density(state.vector), tuning), self._block(target.parameters)
        (vector, _, tuning), rates = jax.lax.scan(one, carry, jnp.asarray(block))
        return State(vector, state.latents), tuning, {"acceptance_rate": rates.sum() / len(vector)}


class _Paper(Kernel):
    shares = False

    def start(self, key: Array, parameters: Parameters, warmup: Any, vector: Array | None) -> Chain:
        """X* starts at the transformed data, and takes 100 sweeps with everything else fixed."""
        start_key, sweep_key = jax.random.split(key)
        chain: Chain = super().start(start_key, parameters, warmup, vector)
        parts, seed = parameters(chain.vector).parts, noise.seed_from(sweep_key)
        layout, (z, radial) = Layout.of(parts), latent_fields(parts, chain.latents)
        smooth = radial * parts.mixture.link(z.T[parts.peaks.sites.order])
        precision = build_field(parts.correlation, parts.peaks.sites).precision()

        def sweep(index: Array, carry: Any) -> Any:
            target = Target(parameters, layout, index, jnp.array(True))
            state = State(chain.vector, carry[0], precision)
            state, scale, _ = _Smooth().step(noise.child(seed, index), target, state, carry[1])
            return state.latents, scale

        first = chain.latents._replace(cells=smooth), chain.tuning["smooth"]
        latents, scale = jax.lax.fori_loop(0, _STARTING_SWEEPS, sweep, first)
        return chain._replace(latents=latents, tuning=chain.tuning | {"smooth": scale})

    def fields(self, parameters: Parameters, chain: Chain) -> dict[str, Array]:
        parts, (stored, smooth, readings) = parameters(chain.vector).parts, chain.latents
        z, _ = _field(parts.mixture, smooth, stored)
        radial, _ = parts.mixture.link.radial(stored, parts.mixture.radial())
        return recorded(parts, z[jnp.argsort(parts.peaks.sites.order)].T, radial, readings)


_BLOCKS = _EachParameter(True, False), _EachParameter(False, True), _EachParameter(True, True)
PAPER = _Paper((_Smooth(), _Radial(), *_BLOCKS, _Heights()))
