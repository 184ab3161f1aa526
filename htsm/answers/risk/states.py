"""Replicates of any model, held as the Gaussian variables behind them.

In that form a replicate can be tied to an exceedance at one site, and carried on in time.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from htsm.dependence.process import Process
from htsm.model.draw import Draw

FLATTENING = 0.25
_POINTS, _POINTS_OF_MANY_LAWS = 2**16, 2**14


@cache
def _net() -> np.ndarray:
    return qmc.Sobol(3, scramble=False).random(_POINTS).T


def pick(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    total = np.cumsum(weights)
    return np.minimum(np.searchsorted(total, uniforms * total[-1], "right"), len(total) - 1)


class OneSite:
    """The radius, field and nugget at one site, as weighted points that reach far into the tail."""

    def __init__(self, process: Process, rng: np.random.Generator, count: int = _POINTS) -> None:
        radii, weights = process.quadrature
        uniforms = np.clip((_net()[:, :count] + rng.random((3, 1))) % 1, 1e-9, 1 - 1e-9)
        first, second = special.ndtri(uniforms[1:])
        node, z, nugget = pick(weights**FLATTENING, uniforms[0]), 1.5 + 2.2 * first, 1.6 * second
        weight = weights[node] ** (1 - FLATTENING)
        weight *= np.exp((first**2 - z**2 + second**2 - nugget**2) / 2)
        x = process.latent(radii[node], z, nugget)
        order = np.argsort(-x)
        self.node, self.z, self.x = node[order], z[order], x[order]
        self.mass = np.cumsum(weight[order])

    def above(self, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A point for each level, from the law given that X exceeds it."""
        last = np.maximum(np.searchsorted(-self.x, -levels) - 1, 0)
        return np.searchsorted(self.mass, self.mass[last] * rng.random(len(levels)))


def pulled(draw: Draw, z: np.ndarray, site: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Gaussian fields, each turned into a draw given its value at one site."""
    pull = draw.sites.correlations(draw.process.correlation, site)
    return z + pull * (value - z[np.arange(len(z)), site])[:, None]


class States(NamedTuple):
    """Z, the scale's normals, the depth of R, and X: a row for each replicate."""

    z: np.ndarray
    normals: np.ndarray
    depth: np.ndarray
    x: np.ndarray

    def take(self, rows: Any) -> "States":
        return States(*(part[rows] for part in self))


class Simulator:
    def __init__(self, draw: Draw, rng: np.random.Generator) -> None:
        self.draw, self._process, self._rng = draw, draw.process, rng
        self._scale = draw.process.extensions.scale(draw.sites.coordinates, rng)
        self._points: dict[Process, OneSite] = {}

    def _states(self, z: np.ndarray, normals: np.ndarray) -> States:
        depth, nugget = self._scale.depths(normals), self._rng.standard_normal(z.shape)
        with np.errstate(over="ignore"):
            x = self._process.latent(self._process.radius(depth), z, nugget)
        return States(z, normals, depth, x)

    def _gaussians(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        z = self.draw.gaussian(count, self._rng)
        return z, self._rng.standard_normal((count, self._scale.size))

    def plain(self, count: int) -> States:
        return self._states(*self._gaussians(count))

    def later(self, states: States, steps: float = 1) -> States:
        pairs = zip(states[:2], self._gaussians(len(states.z)), strict=True)
        return self._states(*(self._process.extensions.later(*pair, steps) for pair in pairs))

    def flattened(self, plain: States) -> States:
        """At a site chosen at random, the depth is exponential with the rate `FLATTENING`."""
        count, sites = plain.z.shape
        shares = (np.arange(count) + 1 - self._rng.random(count)) / count
        depth, site = -np.log(shares) / FLATTENING + 1e-12, self._rng.choice(int(sites), (count,))
        return self._states(plain.z, self._scale.pinned(plain.normals, site, depth))

    @staticmethod
    def flat_density(states: States) -> np.ndarray:
        """That of `flattened`, over that of `plain`."""
        return FLATTENING * np.exp((1 - FLATTENING) * states.depth).mean(axis=1)

    def exceeding(self, plain: States, site: np.ndarray, level: np.ndarray) -> States:
        """Given that X passes a level at one site of each replicate."""
        depth, z, x = np.empty((3, len(site)))
        count = _POINTS if self._process.shifts is None else _POINTS_OF_MANY_LAWS
        for rows, law in self._process.at(site).laws():
            if law not in self._points:
                self._points[law] = OneSite(law, self._rng, count)
            points = self._points[law]
            point = points.above(level[rows], self._rng)
            depth[rows] = np.maximum(np.asarray(law.depths[0])[points.node[point]], 1e-12)
            z[rows], x[rows] = points.z[point], points.x[point]
        normals = self._scale.pinned(plain.normals, site, depth)
        found = self._states(pulled(self.draw, plain.z, site, z), normals)
        found.x[np.arange(len(site)), site] = x
        return found
