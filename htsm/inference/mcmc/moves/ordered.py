"""The rank likelihood as bounds. Given the nuggets, every x follows from R and the field, and the
data say only that the x at each site are in order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from htsm.inference.mcmc.moves.truncation import Truncation
from htsm.model.coordinates.anchored import Frame, Latents
from htsm.model.coordinates.cells import transform
from htsm.model.coordinates.heights import UNIT, Heights, Ranking, height_of, origin
from htsm.products import once

_STEEP = 1e3  # beyond it, only the residual keeps the digits of an exceedance's offset


class Complete(NamedTuple):
    """The readings, had none been censored.

    Attributes:
        x, nugget: at every cell. The nugget is in standard deviations.
        anchored_at: the x of `frame`, which at a censored cell is its threshold.
    """

    ranking: Ranking
    frame: Frame
    stored: Latents
    x: Array
    nugget: Array
    anchored_at: Array

    @classmethod
    def of(cls, ranking: Ranking, frame: Frame, stored: Latents, drawn: Array) -> "Complete":
        """`drawn` holds the censored cells' nuggets."""
        mixture, layout = frame.mixture, frame.layout
        given = transform(ranking.parts, layout, stored.readings).x
        residual = mixture.link.residual(stored.cells, frame.anchors)
        nugget = jnp.where(layout.censored, drawn, residual)
        x = jnp.where(layout.censored, given + mixture.tau * (nugget - residual), given)
        # Cells are later found by equality, which a value computed twice might fail.
        return cls(ranking, frame, stored, once(x), nugget, given)

    def highest_censored(self, x: Array) -> Array:
        """(sites, 1)"""
        own = jnp.where(self.frame.layout.censored, x, -jnp.inf).max(axis=1, keepdims=True)
        return self.ranking.largest(own)

    def in_order(self, x: Array) -> Array:
        """Whether these x would give the data's ranks."""
        ranking, layout = self.ranking, self.frame.layout
        exceedances = layout.take(x)
        threshold = ranking.lowest(exceedances)[ranking.parts.peaks.sites.order, None]
        ordered = (ranking.top(exceedances)[:-1] <= ranking.bottom(exceedances)[1:]).all()
        if ranking.parts.states_rate:
            lowest, threshold = threshold, self._stated_threshold()
            ordered &= (threshold <= lowest).all()
        return ordered & (self.highest_censored(x) <= threshold).all()

    def _stated_threshold(self) -> Array:
        parts = self.ranking.parts
        return UNIT * jnp.sinh(origin(parts))[parts.peaks.sites.order, None]

    def room(self, parity: Array) -> tuple[Truncation, Array]:
        """Bounds on x within which cells can move at once and stay in order; and the exceedances
        that are free in them.

        Every other rank, the censored cells counting as rank 0, keeps the x of its lowest and its
        highest cell, which wall in all the rest.
        """
        ranking, layout, x = self.ranking, self.frame.layout, self.x
        rank, own = ranking.parts.peaks.exceedances.rank, layout.take(x)
        top, bottom, walls = ranking.top(own), ranking.bottom(own), rank % 2 == parity
        free = layout.place(~walls | ((bottom[rank] < own) & (own < top[rank])), False)
        low = layout.place(jnp.where(walls, bottom[rank], top[rank - 1]), -jnp.inf)
        high = layout.place(jnp.where(walls, top[rank], bottom[rank + 1]), self.anchored_at)
        if ranking.parts.states_rate:
            floor, pinned = self._stated_threshold(), jnp.zeros_like(free)
        else:
            floor, lowered = self.highest_censored(x), layout.censored & (parity == 0)
            high, pinned = jnp.where(lowered, floor, high), lowered & (x == floor)
        return Truncation(pinned, jnp.where(free, jnp.maximum(low, floor), -jnp.inf), high), free

    def freed(self, held: Truncation, parity: Array) -> tuple[Truncation, Array]:
        """The same as bounds on the field. Exceedances that keep their x have those in `held`."""
        (pinned, low, high), free = self.room(parity)
        layout = self.frame.layout

        def field_at(end: Array) -> Array:
            frame = Frame.at(self.frame.mixture, layout, end, self.stored.radial)
            z = frame.field(frame.mixture.link.offset_at(self.nugget, frame.anchors))
            return jnp.where(jnp.isinf(end), end, jnp.where(jnp.isnan(z), -jnp.inf, z))

        low, high = jax.lax.map(field_at, jnp.stack([low, high]))
        bounds = jnp.where(free, low, held.low), jnp.where(free | layout.censored, high, held.high)
        return Truncation(pinned | (held.pinned & ~free), *bounds), free

    def followed(self, offset: Array, free: Array) -> Latents:
        """With the field at these offsets in `frame`, and each free x moved as its field was."""
        mixture = self.frame.mixture
        residual = mixture.link.residual(offset, self.frame.anchors)
        x, moved = self.x + mixture.tau * (self.nugget - residual), offset != self.stored.cells
        nugget = jnp.where(free, self.nugget, residual)
        return self.restated(self.stored.radial, offset, x, nugget, free & moved)

    def heights(self, x: Array, moved: Array) -> Heights:
        take = self.frame.layout.take
        old, new = self.stored.readings.exceedances, height_of(self.ranking.parts, take(x))
        return self.ranking.with_thresholds(jnp.where(take(moved), new, old))

    def restated(
        self, radial: Array, offset: Array, x: Array, nugget: Array, moved: Array
    ) -> Latents:
        """The stored form of a new R, a field at these offsets in `frame`, and new x at `moved`."""
        parts, layout = self.ranking.parts, self.frame.layout
        latents = Latents(radial, offset, self.heights(x, moved))
        anchors = Frame.of(parts, layout, latents).anchors
        exact = parts.mixture.link.offset_at(nugget, anchors)
        steep = layout.exceeds & (anchors.steepness > _STEEP) & jnp.isfinite(exact)
        offset = offset + (self.frame.anchors.position - anchors.position)
        return latents._replace(cells=jnp.where(steep, exact, offset))
