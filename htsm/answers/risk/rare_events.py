"""Weighted replicates of the process, in which rare events are common.

Plain simulation would need millions of replicates to see a 100-year day. Here each Gaussian
field is used several times: as it is; with a radius from a flattened law; and, for each event,
pinned so that one site, chosen in proportion to its size and chance, exceeds its level. That
last law has the density of the process times extent / E[extent], where the extent is the total
size of the exceeding sites. A replicate's weight is one over the sum of all these densities.
Those densities take R to be shared by the sites.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from htsm.dependence.process import Process
from htsm.model.draw import Draw

SMALLEST_CHANCE = 1e-11  # a site that is less likely to exceed is taken never to
_BATCH_CELLS = 1_000_000
_FLATTENING = 0.25


class Batch(NamedTuple):
    """Attributes:
    x: (replicates, sites).
    weight: (replicates,). Over all batches, the weights of an event add up to its chance.
    extent: (events, replicates).
    """

    x: np.ndarray
    weight: np.ndarray
    extent: np.ndarray


@cache
def _net() -> np.ndarray:
    return qmc.Sobol(3, scramble=False).random_base2(16).T


def _pick(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    total = np.cumsum(weights)
    return np.minimum(np.searchsorted(total, uniforms * total[-1], "right"), len(total) - 1)


class _OneSite:
    """The radius, field and nugget at one site, as weighted points that reach far into the tail."""

    def __init__(self, process: Process, rng: np.random.Generator) -> None:
        radii, weights = process.quadrature
        uniforms = np.clip((_net() + rng.random((3, 1))) % 1, 1e-9, 1 - 1e-9)
        first, second = special.ndtri(uniforms[1:])
        node, z, nugget = _pick(weights**_FLATTENING, uniforms[0]), 1.5 + 2.2 * first, 1.6 * second
        weight = weights[node] ** (1 - _FLATTENING)
        weight *= np.exp((first**2 - z**2 + second**2 - nugget**2) / 2)
        x = process.latent(radii[node], z, nugget)
        order = np.argsort(-x)
        self.node, self.z, self.x = node[order], z[order], x[order]
        self.mass = np.cumsum(weight[order])

    def above(self, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A point for each level, from the law given that X exceeds it."""
        last = np.maximum(np.searchsorted(-self.x, -levels) - 1, 0)
        return np.searchsorted(self.mass, self.mass[last] * rng.random(len(levels)))


def weighted_replicates(
    draw: Draw, chances: np.ndarray, sizes: np.ndarray, count: int, rng: np.random.Generator
) -> Iterator[Batch]:
    """Use `count` Gaussian fields, or a few more, in batches of bounded size.

    Args:
        chances: (events, moments, sites), that each site exceeds its level. Every replicate
            falls at one of the moments, which are equally likely.
        sizes: (sites,), such as areas.
    """
    process, (_, moments, sites) = draw.process, chances.shape
    chances = np.where(chances < SMALLEST_CHANCE, 0.0, chances)
    levels, masses = process.isf(chances), chances * sizes
    expected = masses.sum(axis=2).mean(axis=1)
    possible = np.flatnonzero(expected > 0)
    radii, plain = process.quadrature
    flat = plain**_FLATTENING / np.sum(plain**_FLATTENING)
    one_site = _OneSite(process, rng)
    batches = -(-count * sites // _BATCH_CELLS)
    size = -(-count // batches)
    rows = np.arange(size)

    def weighed(x: np.ndarray, node: np.ndarray, moment: np.ndarray) -> Batch:
        extent = np.array([(x > (own[moment] if moments > 1 else own)) @ sizes for own in levels])
        density = 1 + flat[node] / plain[node] + (1 / expected[possible]) @ extent[possible]
        return Batch(x, 1 / (batches * size * density), extent)

    for _ in range(batches):
        z = draw.gaussian(size, rng)
        linked, nugget = process.mixture.link(z), process.tau * rng.standard_normal(z.shape)
        for law in (plain, flat):
            node = _pick(law, (rows + rng.random(size)) / size)
            yield weighed(
                radii[node, None] * linked + nugget, node, rng.integers(moments, size=size)
            )
        for event in possible:
            moment, site = np.divmod(_pick(masses[event].ravel(), rng.random(size)), sites)
            point = one_site.above(levels[event, moment, site], rng)
            pull = draw.sites.correlations(process.correlation, site)
            pinned = z + pull * (one_site.z[point] - z[rows, site])[:, None]
            x = radii[one_site.node[point], None] * process.mixture.link(pinned) + nugget
            x[rows, site] = one_site.x[point]
            yield weighed(x, one_site.node[point], moment)
