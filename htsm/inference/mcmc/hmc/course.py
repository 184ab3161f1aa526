"""The coordinates of a Hamiltonian trajectory, and the posterior in them.

Its parameters are those outside the correlation, with the nugget on its own scale; then, under the
rank likelihood, a stretch and a shift of all the heights; and last the correlation's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import build_field
from htsm.inference.mcmc.hmc import warps
from htsm.inference.mcmc.hmc.force import steering_density
from htsm.inference.mcmc.hmc.metric import Point
from htsm.inference.mcmc.hmc.nearby import Nearby, log_prob
from htsm.inference.mcmc.hmc.nugget import NuggetScale
from htsm.inference.mcmc.kernel import State, Target
from htsm.model.coordinates.anchored import Frame, Latents, log_density, staying_of, to_anchored
from htsm.model.coordinates.cells import Layout
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts


def before_correlation(parameters: Parameters) -> int:
    """How many of a trajectory's parameters precede the correlation's."""
    return len(parameters.cells_only) + warps.common(parameters)


class Course(NamedTuple):
    """`state` is where the trajectory starts. Densities are this device's share."""

    target: Target
    state: State
    scale: NuggetScale
    nearby: Nearby

    def _layout(self, parts: Parts) -> Layout:
        layout, deviation = self.target.layout, self.nearby.central_deviation[:, None]
        staying = staying_of(layout, parts.mixture.link.stretch * deviation)
        return layout._replace(staying=staying)

    def start(self) -> Point:
        """Fractions stay: where a whole replicate shares one reading, they are too stiff."""
        parameters, (vector, latents, *_) = self.target.parameters, self.state
        parts, correlation = self.target.parts(self.state), vector[parameters.field_only]
        anchored = to_anchored(parts, self._layout(parts), latents, self.nearby.widths(correlation))
        common = jnp.zeros(warps.common(parameters))
        values = self.scale.forward(vector[parameters.cells_only]), common, correlation
        levels = jnp.zeros(len(latents.cells)) if warps.has_levels(parameters) else None
        return Point(jnp.concatenate(values), anchored._replace(readings=None), levels)

    def _unpacked(self, point: Point) -> tuple[Array, Array, Parts, Latents, Array]:
        """The vector, the correlation's part of it, the model's parts and the anchored latents;
        and the log prior, with what these coordinates add to it."""
        parameters, (vector, (*_, readings), *_) = self.target.parameters, self.state
        ends = len(parameters.cells_only), before_correlation(parameters)
        values, common, correlation = jnp.split(point.parameters, ends)
        values, added = self.scale.backward(values)
        vector = vector.at[parameters.cells_only].set(values)
        vector = vector.at[parameters.field_only].set(correlation)
        log_prior, parts, _ = parameters(vector)
        if parameters.ranked:
            readings, log_slope = warps.warped(
                parameters, parts.peaks, readings, common, point.levels
            )
            added += log_slope
        log_prior += (added + self.nearby.log_tether(correlation)) / parameters.shares
        return vector, correlation, parts, point.latents._replace(readings=readings), log_prior

    def guide(self, point: Point) -> Array:
        """A number whose gradient is the force."""
        _, correlation, parts, latents, log_prior = self._unpacked(point)
        field, widths = self.nearby.field(correlation, parts.peaks), self.nearby.widths(correlation)
        return log_prior + steering_density(parts, self._layout(parts), latents, widths, field)

    def exact(self, point: Point) -> tuple[Array, Array, State]:
        """The log density, by how much the nearby field would miss it, and the stored form."""
        vector, correlation, parts, latents, log_prior = self._unpacked(point)
        field = build_field(parts.correlation, parts.peaks.sites)
        widths, layout = self.nearby.widths(correlation), self._layout(parts)
        found, stored = log_density(parts, layout, latents, widths, field.log_prob)
        z = Frame.of(parts, layout, stored).field(stored.cells)
        miss = field.log_prob(z) - log_prob(self.nearby.field(correlation, parts.peaks), z)
        return log_prior + found, miss.sum(), State(vector, stored)

    def both_ends(self, start: Point, end: Point) -> tuple[Array, Array, State]:
        """The gain in log density, the miss at the start, and the end as stored."""
        densities, misses, states = jax.lax.map(
            self.exact, jax.tree.map(lambda *pair: jnp.stack(pair), start, end)
        )
        return densities[1] - densities[0], misses[0], jax.tree.map(lambda pair: pair[1], states)
