"""Positions as Cartesian coordinates, in which every Matérn correlation is valid."""

from typing import NamedTuple

import numpy as np

EARTH_RADIUS_KM = 6371.0088


class Sites(NamedTuple):
    """Where a field is observed.

    Attributes:
        coordinates: (sites, 2 or 3), from `cartesian`.
        order: the maximin ordering, which visits large scales before small ones.
    """

    coordinates: np.ndarray
    order: np.ndarray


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


def locate(positions: np.ndarray, geographic: bool) -> Sites:
    coordinates = cartesian(positions, geographic)
    return Sites(coordinates, maximin_order(coordinates))
