"""Weighted replicates of the process, in which rare events are common.

Plain simulation would need millions of replicates to see a 100-year day. Here each Gaussian
field is used several times: as it is; with a radius from a flattened law; and, for each event,
pinned so that one site, chosen in proportion to its size and chance, exceeds its level. That
last law has the density of the process times extent / E[extent], where the extent is the total
size of the exceeding sites. A replicate's weight is one over the sum of all these densities.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from htsm.answers.risk.states import FLATTENING, OneSite, Simulator, pick, pulled
from htsm.model.draw import Draw

SMALLEST_CHANCE = 1e-11  # a site that is less likely to exceed is taken never to
_BATCH_CELLS = 1_000_000


class Batch(NamedTuple):
    """Attributes:
    x: (replicates, sites).
    weight: (replicates,). Over all batches, the weights of an event add up to its chance.
    extent: (events, replicates).
    moment: (replicates,), at which each falls.
    states: what lies behind them, if they come from a `Simulator`.
    """

    x: np.ndarray
    weight: np.ndarray
    extent: np.ndarray
    moment: np.ndarray
    states: Any


# X, the density of the flattened law over that of the process, and any `States`.
Proposal = tuple[np.ndarray, np.ndarray, Any]


class _OnNodes:
    """For the paper's model. Its one R is stratified over the nodes of its quadrature."""

    def __init__(self, draw: Draw, rng: np.random.Generator) -> None:
        self._draw, self._rng, self._one_site = draw, rng, OneSite(draw.process, rng)
        self._radii, self._plain = draw.process.quadrature
        self._flat = self._plain**FLATTENING / np.sum(self._plain**FLATTENING)

    def _with(self, node: np.ndarray, linked: np.ndarray) -> Proposal:
        x = self._radii[node, None] * linked + self._nugget
        return x, self._flat[node] / self._plain[node], None

    def fresh(self, size: int) -> Iterator[Proposal]:
        process, rng = self._draw.process, self._rng
        self._z = z = self._draw.gaussian(size, rng)
        linked, self._nugget = process.mixture.link(z), process.tau * rng.standard_normal(z.shape)
        for law in (self._plain, self._flat):
            yield self._with(pick(law, (np.arange(size) + rng.random(size)) / size), linked)

    def exceeding(self, site: np.ndarray, level: np.ndarray) -> Proposal:
        points = self._one_site
        point = points.above(level, self._rng)
        z = pulled(self._draw, self._z, site, points.z[point])
        found = self._with(points.node[point], self._draw.process.mixture.link(z))
        found[0][np.arange(len(site)), site] = points.x[point]
        return found


class _OnStates:
    """For any model."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    def fresh(self, size: int) -> Iterator[Proposal]:
        self._plain = self._simulator.plain(size)
        for states in (self._plain, self._simulator.flattened(self._plain)):
            yield states.x, Simulator.flat_density(states), states

    def exceeding(self, site: np.ndarray, level: np.ndarray) -> Proposal:
        states = self._simulator.exceeding(self._plain, site, level)
        return states.x, Simulator.flat_density(states), states


def weighted_replicates(
    draw: Draw,
    chances: np.ndarray,
    sizes: np.ndarray,
    count: int,
    rng: np.random.Generator,
    simulator: Simulator | None = None,
) -> Iterator[Batch]:
    """Use `count` Gaussian fields, or a few more, in batches of bounded size.

    Args:
        chances: (events, moments, sites), that each site exceeds its level. Every replicate
            falls at one of the moments, which are equally likely.
        sizes: (sites,), such as areas.
        simulator: one that is to carry the replicates on.
    """
    process, (_, moments, sites) = draw.process, chances.shape
    chances = np.where(chances < SMALLEST_CHANCE, 0.0, chances)
    levels, masses = process.isf(chances), chances * sizes
    expected = masses.sum(axis=2).mean(axis=1)
    possible = np.flatnonzero(expected > 0)
    on_nodes = simulator is None and process.has_one_scale
    source = _OnNodes(draw, rng) if on_nodes else _OnStates(simulator or Simulator(draw, rng))
    batches = -(-count * sites // _BATCH_CELLS)
    size = -(-count // batches)

    def weighed(proposal: Proposal, moment: np.ndarray) -> Batch:
        x, flat, states = proposal
        extent = np.array([(x > (own[moment] if moments > 1 else own)) @ sizes for own in levels])
        density = 1 + flat + (1 / expected[possible]) @ extent[possible]
        return Batch(x, 1 / (batches * size * density), extent, moment, states)

    for _ in range(batches):
        for proposal in source.fresh(size):
            yield weighed(proposal, rng.integers(moments, size=size))
        for event in possible:
            moment, site = np.divmod(pick(masses[event].ravel(), rng.random(size)), sites)
            yield weighed(source.exceeding(site, levels[event, moment, site]), moment)
