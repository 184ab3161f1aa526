"""The metric of the Hamiltonian moves, learnt in warm-up from differences of the gradient.

Besides scales, it holds how the latents respond, on average, to the parameters and to their
replicate's R. Moving along that response carries a change at the exceedances over to their
censored neighbours, as kriging would, and removes most of the stiffness that the anchors leave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.inference.mcmc.metropolis import choose, gain
from htsm.model.coordinates import Latents
from htsm.model.parameters import Parameters

_PROBE = 0.02  # the length of a difference, in conditional standard deviations
_PACE = 0.1  # of learning the response; three times faster is unstable
_CLIP = 0.2  # the most that one probe may say of one cell


class Point(NamedTuple):
    parameters: Array
    latents: Latents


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
        log_step: of the leapfrog integrator.
    """

    curvature: Array
    radial_curvature: Array
    radial_response: Array
    cell_response: Array
    cell_response_to_radial: Array
    log_step: Array

    @classmethod
    def start(cls, size: int, cells: tuple[int, ...]) -> "Metric":
        return cls(
            jnp.eye(size) * float(cells[0] * cells[1]),
            jnp.full(cells[1], cells[0], float),
            jnp.zeros((size, cells[1])),
            jnp.zeros((size, *cells)),
            jnp.zeros(cells),
            jnp.full((), -2.3, float),
        )

    def with_response(self, change: Point) -> Point:
        parameters, (radial, cells, readings) = change
        cells = cells + self.cell_response_to_radial * radial
        cells = cells + sum(a * b for a, b in zip(parameters, self.cell_response, strict=True))
        return Point(
            parameters, Latents(radial + parameters @ self.radial_response, cells, readings)
        )

    def scalings(self) -> tuple[Callable[[Point], Point], Callable[[Point], Point]]:
        """Maps from a gradient to a force, and from a momentum to a velocity."""
        factor = jnp.linalg.cholesky(self.curvature)
        root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        radial_scale = jax.lax.rsqrt(self.radial_curvature)

        def scaled(matrix: Array, point: Point) -> Point:
            latents = point.latents._replace(radial=radial_scale * point.latents.radial)
            return Point(matrix @ point.parameters, latents)

        return lambda point: scaled(root, point), lambda point: scaled(root.T, point)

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
        return Point(jnp.where(jnp.arange(size) == index, lengths, 0.0), latents)

    def learn(self, gradients: Point, count: Array, total: Callable[[Any], Array]) -> "Metric":
        """Average in the gradients at the probes, stacked with the one at the start last."""
        lengths, radial_lengths = self._lengths()
        lengths = lengths[:, None]
        parameters, (radial, cells, _) = jax.tree.map(lambda g: g[-1] - g[:-1], gradients)

        weight = jnp.minimum(0.5, 3 / (count + 1))
        measured = _bounded(parameters[:-1] / lengths, self.curvature)
        found = jnp.clip(radial[-1] / radial_lengths, 0.0, 10 * self.radial_curvature)
        radial_curvature = self.radial_curvature + weight * (found - self.radial_curvature)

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
        )
        return choose(jnp.isfinite(total(sum(leaf.sum() for leaf in learnt))), learnt, self)


_KNEE = 2.5  # in conditional standard deviations


class NuggetScale(NamedTuple):
    """A scale for the nugget on which the posterior is straight, and equally stiff everywhere.

    The data speak of tau relative to the size of the process at the threshold. They pin its log
    ever more tightly as it grows, while only the prior holds a small one. So this coordinate is
    the relative nugget itself above a knee, and logarithmic below it.

    It maps the block `cells_only`, and is the identity unless one entry alone sets the nugget.

    Attributes:
        entry: the place of that entry in the block, as an array of one index or none.
        power: tau is about exp(power * entry).
    """

    parameters: Parameters
    entry: np.ndarray
    power: Array
    knee: Array

    @classmethod
    def of(cls, parameters: Parameters, knee: Array) -> "NuggetScale":
        alone = parameters.nugget[: int(len(parameters.nugget) == 1)]
        low, high = (parameters(jnp.full(parameters.size, u)).parts.mixture for u in (-2.0, -1.0))
        power = jnp.clip(jnp.nan_to_num(jnp.log(high.tau / low.tau)), 0.25, 1.0)
        return cls(parameters, np.flatnonzero(np.isin(parameters.cells_only, alone)), power, knee)

    def _log_unit(self, block: Array) -> Array:
        """It depends on the other entries alone, so the map is triangular."""
        vector = jnp.zeros(self.parameters.size)
        vector = vector.at[self.parameters.cells_only].set(block.at[self.entry].set(0.0))
        peaks, mixture, *_ = self.parameters(vector).parts
        return jnp.log(self.knee) + mixture.link.log_size_at(
            peaks.prob_below.mean(), mixture.radial()
        )

    def forward(self, block: Array) -> Array:
        size = jnp.exp(self.power * block[self.entry] - self._log_unit(block))
        return block.at[self.entry].set(self.knee * (size + jnp.log(-jnp.expm1(-size))))

    def backward(self, scaled: Array) -> tuple[Array, Array]:
        """The block, and the log of the Jacobian up to a constant."""
        value = scaled[self.entry] / self.knee
        log_size = jnp.log(jax.nn.softplus(value))
        block = scaled.at[self.entry].set((log_size + self._log_unit(scaled)) / self.power)
        return block, jnp.sum(jax.nn.log_sigmoid(value) - log_size)

    def adapted(self, curvature: Array, pace: Array) -> Array:
        """The knee, a step closer to its place for this curvature."""
        goal = jnp.minimum(_KNEE * jax.lax.rsqrt(jnp.diag(curvature)[self.entry]), 10.0)
        return self.knee * jnp.prod((goal / self.knee) ** pace)
