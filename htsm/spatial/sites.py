"""Positions as Cartesian coordinates, in which every Matérn correlation is valid."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from htsm.errors import InputError
from htsm.spatial.neighbours import Graph, earlier_neighbours, graph_of

EARTH_RADIUS_KM = 6371.0088
MOST_DENSE, DEFAULT_NEIGHBOURS = 600, 20  # see docs/scale.md


class Sites(NamedTuple):
    """Where a field is observed.

    Attributes:
        coordinates: (sites, 2 or 3), from `cartesian`.
        order: the maximin ordering, which visits large scales before small ones.
        graph: each site's neighbours in a Vecchia field; None for a dense one.
    """

    coordinates: np.ndarray
    order: np.ndarray
    graph: Graph | None = None

    @property
    def neighbours(self) -> int:
        return 0 if self.graph is None else self.graph.neighbours.shape[1]

    def with_neighbours(self, count: int) -> "Sites":
        """Zero gives a dense field."""
        if not count:
            return self._replace(graph=None)
        found = earlier_neighbours(self.coordinates[self.order], count)
        return self._replace(graph=graph_of(found))


def neighbour_count(asked: Any, sites: int) -> int:
    """For `with_neighbours`, from what the user asked for."""
    if asked is None:
        return DEFAULT_NEIGHBOURS if sites > MOST_DENSE else 0
    if isinstance(asked, bool) or not isinstance(asked, Integral) or int(asked) < 0:
        raise InputError(f"neighbours is {asked!r}. Give a number such as 20, or 0 for all sites.")
    return min(int(asked), sites - 1)


def _unit_vectors(positions: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(positions).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def cartesian(
    positions: np.ndarray, geographic: bool, reference: np.ndarray | None = None
) -> np.ndarray:
    """Coordinates whose Euclidean distances are the model's distances.

    Planar positions are returned as they are. Longitudes and latitudes become points on the
    sphere, in km, so distance is chordal. The axes point east, north and up at the centre of
    `reference` (by default, of `positions`), which gives anisotropy its directions: pass the
    fitted stations as `reference` when placing new points among them.
    """
    positions = np.asarray(positions, float)
    if not geographic:
        return positions
    x, y, z = _unit_vectors(positions if reference is None else reference).mean(axis=0)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = _unit_vectors(np.degrees([[lon, lat]]))[0]
    return EARTH_RADIUS_KM * _unit_vectors(positions) @ np.array([east, np.cross(up, east), up]).T


def maximin_order(coordinates: np.ndarray) -> np.ndarray:
    """Start at the centre, then always take the site farthest from those already taken."""
    order = [int(np.argmin(((coordinates - coordinates.mean(axis=0)) ** 2).sum(axis=1)))]
    gap = np.full(len(coordinates), np.inf)
    for _ in range(len(coordinates) - 1):
        gap = np.minimum(gap, ((coordinates - coordinates[order[-1]]) ** 2).sum(axis=1))
        gap[order[-1]] = -1.0
        order.append(int(np.argmax(gap)))
    return np.array(order)


def some_distances(coordinates: np.ndarray) -> np.ndarray:
    """The distances between sites; in a large network, between 600 of them."""
    return pdist(np.random.default_rng(0).permutation(coordinates)[:600])


def locate(positions: np.ndarray, geographic: bool) -> Sites:
    coordinates = cartesian(positions, geographic)
    return Sites(coordinates, maximin_order(coordinates))
