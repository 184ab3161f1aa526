"""Regions as Shapely polygons: from GeoJSON or around the stations, on a plane or on the globe.

On the globe, a region lies within 180° of a central meridian, so it is whole across the date line.
"""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely
from shapely.affinity import translate

from htsm.data.positions import EARTH_RADIUS_KM, cartesian
from htsm.errors import InputError

Rings = list[np.ndarray]  # the outer one, then any holes; each is (vertices, 2)
_LINE_WIDTH = 0.05  # of its length: the margin around stations that enclose nothing


def _polygons(item: Mapping[str, Any] | None) -> Iterator[Any]:
    if item is None:
        return
    if item["type"] == "Polygon":
        yield item["coordinates"]
    elif item["type"] == "MultiPolygon":
        yield from item["coordinates"]
    for part in (*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")):
        yield from _polygons(part)


def _read(outline: Any) -> list[Rings]:
    """From a GeoJSON file, its parsed content, or an object with `__geo_interface__`."""
    content = getattr(outline, "__geo_interface__", outline)
    name = "The outline"
    if isinstance(outline, str | os.PathLike):
        name = f"The outline {outline}"
        try:
            content = json.loads(Path(outline).expanduser().read_bytes())
        except OSError as error:
            raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
        except ValueError:
            raise InputError(f"{name} is not JSON. Export the region as GeoJSON.") from None
    try:
        found = [[np.array(ring, float)[:, :2] for ring in rings] for rings in _polygons(content)]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        raise InputError(f"{name} is not valid GeoJSON. Export the region again.") from None
    rings = [ring for polygon in found for ring in polygon]
    if not rings or any(min(r.shape) < 2 or len(r) < 3 or not np.isfinite(r).all() for r in rings):
        raise InputError(f"{name} holds no usable polygon. Give a Polygon or a MultiPolygon.")
    return [polygon for polygon in found if polygon]


def _enclosed(ring: np.ndarray) -> shapely.Geometry:
    """The area within a ring, even one that crosses itself."""
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.Polygon(ring))))
    return shapely.union_all(parts[shapely.area(parts) > 0])


def _around(shape: shapely.Geometry, meridian: float) -> shapely.Geometry:
    window = shapely.box(meridian - 180, -90, meridian + 180, 90)
    copies = [translate(shape, 360 * turns) for turns in range(-2, 3)]
    pieces = shapely.get_parts(shapely.intersection(copies, window))
    return shapely.union_all(pieces[shapely.area(pieces) > 0])


def _short_way(ring: np.ndarray) -> np.ndarray:
    """With no edge over 180° long. A ring that then goes round the globe closes at its pole."""
    lon, lat = np.vstack([ring, ring[:1]]).T
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) < 180:
        return np.column_stack([lon, lat])
    pole = np.copysign(90, np.abs(np.diff(lon)) @ lat[1:])
    return np.vstack([np.column_stack([lon, lat]), [lon[-1], pole], [lon[0], pole]])


def _on_globe(rings: Rings, stations: np.ndarray) -> shapely.Geometry:
    """Edges go the short way round, unless the long way, as written, holds more stations."""
    meridian = (stations[:, 0].min() + stations[:, 0].max()) / 2

    def shape(outer: np.ndarray, *holes: np.ndarray) -> shapely.Geometry:
        first, *rest = (_around(_enclosed(ring), meridian) for ring in (outer, *holes))
        return first.difference(shapely.union_all(rest))

    short = shape(*map(_short_way, rings))
    if np.ptp(rings[0][:, 0]) <= 180:
        return short
    written = shape(rings[0], *map(_short_way, rings[1:]))
    held = [shapely.intersects_xy(each, *stations.T).sum() for each in (short, written)]
    return written if held[1] > held[0] or short.is_empty else short


def outlined(outline: Any, stations: np.ndarray, geographic: bool) -> shapely.Geometry:
    """`stations` are their positions, with longitudes that do not jump."""
    polygons = _read(outline)
    if not geographic:
        rings = [list(map(_enclosed, polygon)) for polygon in polygons]
        parts = [outer.difference(shapely.union_all(holes)) for outer, *holes in rings]
    elif any((np.abs(ring) > (360, 90)).any() for polygon in polygons for ring in polygon):
        raise InputError("The outline is not in degrees. Export it as lon and lat (WGS 84).")
    else:
        parts = [_on_globe(polygon, stations) for polygon in polygons]
    if not (region := shapely.union_all(parts)).area:
        raise InputError("The outline encloses no area. Give a Polygon or a MultiPolygon.")
    return region


def _hull(points: np.ndarray) -> shapely.Polygon:
    found = shapely.MultiPoint(points).convex_hull
    length = np.ptp(points, axis=0).max()
    return found if found.area > 0.01 * length**2 else found.buffer(_LINE_WIDTH * length)


def hull(stations: np.ndarray, geographic: bool) -> shapely.Geometry:
    """The stations' convex hull. On the globe its edges are great circles."""
    if not geographic:
        return _hull(stations)
    meridian = (stations[:, 0].min() + stations[:, 0].max()) / 2
    if cartesian(stations, True)[:, 2].min() < 0.1 * EARTH_RADIUS_KM:  # beyond a hemisphere
        return _around(_hull(stations), meridian)
    lon, lat = np.radians(stations).T
    level, up = (np.cos(lat) * np.exp(1j * lon)).mean(), np.sin(lat).mean()
    centre = np.degrees([np.angle(level), np.arctan2(up, abs(level))])
    gnomonic = pyproj.Proj(proj="gnom", lon_0=centre[0], lat_0=centre[1], R=1000 * EARTH_RADIUS_KM)
    ring = _hull(np.column_stack(gnomonic(*stations.T))).exterior
    points = shapely.get_coordinates(ring.segmentize(ring.length / 2000))
    degrees = np.column_stack(gnomonic(points[:, 0], points[:, 1], inverse=True))
    return _around(_enclosed(_short_way(degrees)), meridian)
