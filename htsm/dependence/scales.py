"""How the scale R varies between places, whatever its law.

R is given by its depth, -log P(R > r), which is standard exponential at every place. So X keeps
the mixture's marginal law. The depths follow from independent standard normals, and persistence
is an autoregression of those.
"""

from abc import ABC, abstractmethod
from copy import copy

import numpy as np
from scipy import special

from htsm.special import Values, log_normal_cdf, namespace

SPACINGS = 1.5  # of the knots, in one reach
_SIDE = 4  # knots along each axis that can come within reach of a place
_BLOCK_CELLS = 8192


class Scale(ABC):
    """At some fixed sites.

    Attributes:
        size: how many normals a replicate takes.
    """

    size: int

    def at(self, sites: np.ndarray) -> "Scale":
        """At some of its sites, from the same normals."""
        return self

    @abstractmethod
    def depths(self, normals: np.ndarray) -> np.ndarray:
        """From (replicates, size), an array that broadcasts to (replicates, sites)."""

    @abstractmethod
    def pinned(self, normals: np.ndarray, site: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Independent normals turned into a draw given the depth at one site of each replicate."""


class SharedScale(Scale):
    """The paper's: one R for the whole region."""

    size = 1

    def depths(self, normals: Values) -> Values:
        if namespace(normals) is np:
            return -special.log_ndtr(-normals)
        return -log_normal_cdf(-normals.astype(float))

    def pinned(self, normals: np.ndarray, site: np.ndarray, depth: np.ndarray) -> np.ndarray:
        return -special.ndtri_exp(-depth)[:, None]


def plane(coordinates: np.ndarray) -> np.ndarray:
    """Points on the sphere go to Lambert's equal-area projection, about the network's centre."""
    if coordinates.shape[1] == 2:
        return coordinates
    height = coordinates[:, 2:] / np.linalg.norm(coordinates, axis=1, keepdims=True)
    return coordinates[:, :2] * np.sqrt(2 / np.maximum(1 + height, 1e-12))


def knot_weights(apart: Values, offset: Values) -> Values:
    """(slots, sites, replicates), from `LocalScale.apart` and the lattice's (2, replicates)."""
    east, north = ((apart[..., axis, None] - offset[axis]) ** 2 for axis in (0, 1))
    bump = namespace(apart, offset).maximum((SPACINGS**2 - east)[:, None] - north, 0) ** 2
    bump = bump.reshape(-1, *bump.shape[2:])
    return bump * (1 / bump.sum(0))


def depth_of(frechet: Values) -> Values:
    xp = namespace(frechet)
    return -xp.log(-xp.expm1(-1 / frechet))


class LocalScale(Scale):
    """The largest of w F over the knots of a square lattice, for independent unit Fréchet F.

    A place's weights w are (1 - (distance / reach)^2)^2, scaled to sum to 1, so that the largest is
    unit Fréchet too. The last two normals move the lattice, uniformly over one of its cells, so
    no place differs from another.

    Args:
        points: (sites, 2), from `plane`.
        shift: of the whole lattice, in spacings.

    Attributes:
        labels: each knot's column and row, as a complex number, in increasing order.
        knots: (slots, sites), those that a site can feel. Two knots in one slot share no site.
        apart: (side, sites, 2), from their columns and rows to the site, in spacings.
    """

    def __init__(self, points: np.ndarray, reach: float, shift: Values = 0.0) -> None:
        place = points * (SPACINGS / reach) + shift
        first = np.floor(place - SPACINGS)
        lines = first + (np.arange(_SIDE)[:, None, None] - first) % _SIDE
        labels = (lines[:, None, :, 0] + 1j * lines[:, :, 1]).reshape(_SIDE**2, -1)
        self.labels, knots = np.unique(labels, return_inverse=True)
        self.knots, self.apart = knots.reshape(labels.shape), place - lines
        self.size = len(self.labels) + 2

    def at(self, sites: np.ndarray) -> "Scale":
        part = copy(self)
        part.knots, part.apart = self.knots[:, sites], self.apart[:, sites]
        return part

    def depths(self, normals: np.ndarray) -> np.ndarray:
        single = np.float32
        chances = np.clip(special.ndtr(-np.ascontiguousarray(normals.T, single)), 1e-36, 1 - 1e-7)
        frechet, offset = -1 / np.log1p(-chances[:-2]), 1 - chances[-2:]
        apart = self.apart.astype(single)
        largest = np.empty((self.knots.shape[1], len(normals)), single)
        step = max(_BLOCK_CELLS // max(len(normals), 1), 1)
        for block in (slice(first, first + step) for first in range(0, len(largest), step)):
            weights = knot_weights(apart[:, block], offset)
            largest[block] = (weights * frechet[self.knots[:, block]]).max(0)
        return depth_of(largest).T.astype(float)

    def pinned(self, normals: np.ndarray, site: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Each 1 / (w F) is exponential, so their excesses over the least are free of it."""
        rows, knots, moved = np.arange(len(site)), self.knots[:, site], normals.copy()
        apart = self.apart[:, site] - special.ndtr(normals[:, -2:])
        weights = knot_weights(apart, np.zeros((2, 1)))[..., 0]
        felt = weights > 0
        waits = -special.log_ndtr(normals[rows, knots]) / np.where(felt, weights, np.nan)
        least = -np.log(-np.expm1(-depth), where=depth < 1, out=np.zeros_like(depth))
        least -= np.log1p(-np.exp(-depth), where=depth >= 1, out=np.zeros_like(depth))
        found = special.ndtri_exp(-weights * (waits - np.nanmin(waits, axis=0) + least))
        moved[rows, knots] = np.where(felt, found, normals[rows, knots])
        return moved
