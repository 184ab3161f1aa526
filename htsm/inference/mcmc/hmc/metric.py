"""The metric of the Hamiltonian moves, learnt in warm-up from differences of the gradient.

Besides scales, it holds how the latents respond, on average, to the parameters and to their
replicate's R. Moving along that response carries a change at the exceedances over to their
censored neighbours, as kriging would, and removes most of the stiffness that the anchors leave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.inference.mcmc.moves.metropolis import choose, gain
from htsm.model.coordinates.anchored import Latents
from htsm.products import combined

_PROBE = 0.02  # the length of a difference, in conditional standard deviations
_PACE = 0.1  # of learning the response; three times faster is unstable
_CLIP = 0.2  # the most that one probe may say of one cell
# As a multiple of what its curvature suggests: its posterior is often many times wider than that.
_NUGGET_SPEED = 2.0


class Point(NamedTuple):
    """`levels` are shifts of the heights, one for each station, or None."""

    parameters: Array
    latents: Latents
    levels: Any = None


class Scaling(NamedTuple):
    """A root of the inverse mass: a matrix for the parameters, and a number for each R and
    each level."""

    parameters: Array
    radial: Array
    levels: Any

    def _scaled(self, matrix: Array, point: Point) -> Point:
        latents = point.latents._replace(radial=self.radial * point.latents.radial)
        levels = jax.tree.map(jnp.multiply, self.levels, point.levels)
        return Point((matrix * point.parameters).sum(1), latents, levels)

    def pull(self, gradient: Point) -> Point:
        return self._scaled(self.parameters, gradient)

    def velocity(self, momentum: Point) -> Point:
        return self._scaled(self.parameters.T, momentum)


def _bounded(found: Array, curvature: Array) -> Array:
    """A measured curvature, kept within reach of the current one: single probes have spikes."""
    if not len(found):
        return found
    factor = jnp.linalg.cholesky(curvature)
    root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    values, vectors = jnp.linalg.eigh(root @ (0.5 * (found + found.T)) @ root.T)
    vectors = factor @ vectors
    return (vectors * jnp.clip(values, 0.0, 8.0)) @ vectors.T + 0.02 * jnp.eye(len(found))


class Metric(NamedTuple):
    """
    Attributes:
        curvature: (parameters, parameters), along the response.
        radial_curvature: (replicates,), along the response.
        radial_response: (parameters, replicates).
        cell_response: (parameters, sites, replicates).
        cell_response_to_radial: (sites, replicates).
        log_step: of the integrator, for each evaluation of the force.
        level_curvature: (sites,), or None.
        level_speed: at most 1. Where R nearly reaches a station's x, the density bends so sharply
            in its level that this must be small.
    """

    curvature: Array
    radial_curvature: Array
    radial_response: Array
    cell_response: Array
    cell_response_to_radial: Array
    log_step: Array
    level_curvature: Any
    level_speed: Array

    @classmethod
    def start(cls, size: int, cells: tuple[int, ...], levels: bool) -> "Metric":
        return cls(
            jnp.eye(size) * float(cells[0] * cells[1]),
            jnp.full(cells[1], cells[0], float),
            jnp.zeros((size, cells[1])),
            jnp.zeros((size, *cells)),
            jnp.zeros(cells),
            jnp.full((), -2.3, float),
            jnp.full(cells[0], 1e2 * cells[1], float) if levels else None,
            jnp.full((), 0.5, float),
        )

    def with_response(self, change: Point) -> Point:
        parameters, (radial, cells, readings), levels = change
        cells = cells + self.cell_response_to_radial * radial
        cells = cells + combined(parameters, self.cell_response)
        radial = radial + parameters @ self.radial_response
        return Point(parameters, Latents(radial, cells, readings), levels)

    def scaling(self, held: Array, levels_move: Array, nugget: Any) -> Scaling:
        """`held` marks the replicates whose R has no velocity of its own, and `nugget` indexes
        that parameter."""
        factor = jnp.linalg.cholesky(self.curvature)
        root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        speed = levels_move * self.level_speed
        levels = jax.tree.map(lambda c: speed * jax.lax.rsqrt(c), self.level_curvature)
        root = root.at[:, nugget].multiply(_NUGGET_SPEED)
        return Scaling(root, jnp.where(held, 0.0, jax.lax.rsqrt(self.radial_curvature)), levels)

    def spread(self, first: int) -> Array:
        """The lower Cholesky factor of the covariance of the parameters from `first` on."""
        return jnp.linalg.cholesky(jnp.linalg.inv(self.curvature)[first:, first:])

    @property
    def probe_count(self) -> int:
        """One for each parameter, and one for every R at once: replicates are independent."""
        return len(self.curvature) + 1

    def _lengths(self) -> tuple[Array, Array]:
        return _PROBE / jnp.sqrt(jnp.diag(self.curvature)), _PROBE / jnp.sqrt(self.radial_curvature)

    def probe(self, index: Array, origin: Point) -> Point:
        """The change to probe; none when `index` is `probe_count`."""
        (lengths, radial_lengths), size = self._lengths(), len(self.curvature)
        latents = origin.latents._replace(radial=jnp.where(index == size, radial_lengths, 0.0))
        return Point(jnp.where(jnp.arange(size) == index, lengths, 0.0), latents, origin.levels)

    def learn(self, gradients: Point, count: Array, total: Callable[[Any], Array]) -> "Metric":
        """Average in the gradients at the probes, stacked with the one at the start last."""
        lengths, radial_lengths = self._lengths()
        lengths = lengths[:, None]
        parameters, (radial, cells, _), _ = jax.tree.map(lambda g: g[-1] - g[:-1], gradients)

        weight = jnp.minimum(0.5, 3 / (count + 1))
        measured = _bounded(parameters[:-1] / lengths, self.curvature)
        found = jnp.clip(radial[-1] / radial_lengths, 0.0, 10 * self.radial_curvature)
        radial_curvature = self.radial_curvature + weight * (found - self.radial_curvature)

        def from_force(curvature: Array, forces: Array) -> Array:
            """In equilibrium the force's mean square is the mean curvature: no probe is needed."""
            square = jnp.clip(forces[-1] ** 2, 1.0, 16 * curvature)
            return curvature + jnp.minimum(weight, 0.1) * (square - curvature)

        # The response is right when moving along it leaves the latents' gradient unchanged.
        pace = _PACE * gain(count)
        radial_step = jnp.clip(radial[:-1] / self.radial_curvature, -radial_lengths, radial_lengths)
        radial_step = pace * radial_step / lengths
        cell_step = pace * jnp.clip(cells, -_CLIP * _PROBE, _CLIP * _PROBE)
        carried = self.cell_response_to_radial * radial_step[:, None]
        learnt = Metric(
            self.curvature + weight * (measured - self.curvature),
            jnp.maximum(radial_curvature, 1.0),
            self.radial_response - radial_step,
            self.cell_response - cell_step[:-1] / lengths[..., None] - carried,
            self.cell_response_to_radial - cell_step[-1] / radial_lengths,
            self.log_step,
            jax.tree.map(from_force, self.level_curvature, gradients.levels),
            self.level_speed,
        )
        finite = jnp.isfinite(total(sum(leaf.sum() for leaf in jax.tree.leaves(learnt))))
        return choose(finite, learnt, self)
