"""A Hamiltonian trajectory in anchored coordinates, of a random length.

It leaves invariant the law of all that it moves, given the fractions of rounded readings, the
heights' pattern, and under the Pareto link R where nothing exceeds. The coordinates' widths follow
the correlation, so that the field roughens and smooths with it.

It is written as three moves, which make one transition, so that they can be compiled side by side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.inference import noise
from htsm.inference.mcmc.hmc import warps
from htsm.inference.mcmc.hmc.course import Course, before_correlation
from htsm.inference.mcmc.hmc.integrator import Launch
from htsm.inference.mcmc.hmc.metric import Metric
from htsm.inference.mcmc.hmc.nearby import Nearby
from htsm.inference.mcmc.hmc.nugget import NuggetScale
from htsm.inference.mcmc.kernel import Move, Moved, State, Target
from htsm.inference.mcmc.moves.metropolis import acceptance, choose
from htsm.inference.mcmc.moves.walks import SETTLING
from htsm.model.parameters import Parameters

_TARGET = 0.75  # the acceptance rate
_MISS = 0.15  # of the log density, by the nearby field
_TETHERS = 0.1, 4.0
_DESCENT, _STRIDE = 25, 4.0  # the first iterations, and how far a parameter may go in one of them
_LEVELS_COST, _SLOWEST = 0.15, 1e-3  # in acceptance, at their full speed; and their lowest speed


class Geometry(NamedTuple):
    """
    Attributes:
        knee: that of `NuggetScale`.
        tether: that of `Nearby`, in conditional standard deviations.
    """

    metric: Metric
    knee: Array
    tether: Array


def _levels_move(target: Target) -> Array:
    """Warm-up holds the stations' levels in every other trajectory, to see what they cost."""
    return ~target.adapting | (target.done % 2 == 1)


def _level_speed(speed: Array, rate: Array, target: Target) -> Array:
    surplus = rate - _TARGET
    surplus = jnp.where(_levels_move(target), surplus + _LEVELS_COST * speed, -surplus)
    return jnp.clip(speed * jnp.exp(target.pace * surplus), _SLOWEST, 1.0)


class _Part(Move):
    name = "hamiltonian"

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Geometry:
        size = before_correlation(parameters) + len(parameters.field_only)
        knee, tether = (jnp.full((), x, float) for x in (0.3, 3.0))
        metric = Metric.start(size, (sites, replicates), warps.has_levels(parameters))
        return Geometry(metric, knee, tether)

    @staticmethod
    def course(target: Target, state: State, tuning: Geometry, nearby: Nearby) -> Course:
        return Course(target, state, NuggetScale.of(target.parameters, tuning.knee), nearby)


class _Departure(_Part):
    def step(self, seed: Array, target: Target, state: State, tuning: Geometry) -> Moved:
        (centre_seed, launch_seed), block = noise.split(seed), target.parameters.field_only
        # The metric's curvature includes the tether's own.
        spread = tuning.metric.spread(before_correlation(target.parameters))
        nearby = Nearby.drawn(
            centre_seed,
            lambda values: target.field_at(state.vector.at[block].set(values))[1],
            state.vector[block],
            jnp.hypot(1.0, tuning.tether) * spread,
        )
        course, metric = self.course(target, state, tuning, nearby), tuning.metric
        # Without a bend there is no wall to avoid, and held R would hold back their own law.
        held = target.layout.calm & (target.parts(state).mixture.link.bend > 0)
        scaling = metric.scaling(held, _levels_move(target), course.scale.entry)
        launch = Launch.drawn(launch_seed, course.start(), scaling, metric.log_step, target)
        # While the field settles, the result is discarded.
        launch = launch._replace(steps=jnp.where(target.waiting(SETTLING), 0, launch.steps))
        return State(*state[:2], pending=(nearby, launch)), tuning, {}


class _Flight(_Part):
    opens_piece = hot = True

    def step(self, seed: Array, target: Target, state: State, tuning: Geometry) -> Moved:
        nearby, launch = state.pending
        guide = self.course(target, state, tuning, nearby).guide
        landing = launch.follow(guide, tuning.metric, target)
        info = {"n_steps": launch.steps, "step_size": jnp.exp(tuning.metric.log_step)}
        return state._replace(pending=(nearby, launch.start, landing)), tuning, info


class _Arrival(_Part):
    opens_piece, waits = True, SETTLING

    def step(self, seed: Array, target: Target, state: State, tuning: Geometry) -> Moved:
        (nearby, start, landing), parameters = state.pending, target.parameters
        course, pace = self.course(target, state, tuning, nearby), target.pace
        rise, miss, end = course.both_ends(start, landing.end)
        surplus, miss = parameters.total(jnp.array([rise + landing.slowing, miss]))
        # A poor start has energy to spare, and could throw the nugget out of all reach.
        thrown = jnp.abs(end.vector - state.vector).max(initial=0.0) > _STRIDE
        rate = jnp.where(thrown & target.waiting(_DESCENT), 0.0, acceptance(surplus))

        def learn() -> Geometry:
            metric = tuning.metric.learn(landing.probes, target.done, parameters.total)
            log_step = jnp.minimum(metric.log_step + 0.4 * pace * (rate - _TARGET), 0.0)
            block = state.vector[parameters.cells_only]
            knee = course.scale.adapted(block, metric.curvature, 0.1 * pace)
            tether = tuning.tether * jnp.exp(0.5 * pace * (_MISS - jnp.fmin(jnp.abs(miss), 1.0)))
            speed = _level_speed(metric.level_speed, rate, target)
            metric = metric._replace(log_step=log_step, level_speed=speed)
            return Geometry(metric, knee, jnp.clip(tether, *_TETHERS))

        state = choose(noise.uniform(seed) < rate, end, State(*state[:2]))
        return (
            state,
            jax.lax.cond(target.adapting, learn, lambda: tuning),
            {"acceptance_rate": rate},
        )


HAMILTONIAN = _Departure(), _Flight(), _Arrival()
