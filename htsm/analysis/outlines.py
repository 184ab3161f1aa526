"""Regions, from GeoJSON or from the stations."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.path import Path as Ring
from scipy.spatial import ConvexHull

from htsm.errors import InputError

Polygon = list[np.ndarray]  # the outer ring, then any holes; each is (vertices, 2)


def _polygons(item: Mapping[str, Any] | None) -> Iterator[Any]:
    if item is None:
        return
    if item["type"] == "Polygon":
        yield item["coordinates"]
    elif item["type"] == "MultiPolygon":
        yield from item["coordinates"]
    for part in (*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")):
        yield from _polygons(part)


def read_outline(outline: Any) -> list[Polygon]:
    """From a GeoJSON file, its parsed content, or an object with `__geo_interface__`."""
    content = getattr(outline, "__geo_interface__", outline)
    name = "The outline"
    if isinstance(outline, str | os.PathLike):
        name = f"The outline {outline}"
        try:
            content = json.loads(Path(outline).expanduser().read_text(encoding="utf-8-sig"))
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


def hull(positions: np.ndarray, margin: np.ndarray) -> list[Polygon]:
    """The convex hull of ellipses with these half-axes around the positions."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    around = margin * np.column_stack([np.cos(angles), np.sin(angles)])
    points = (positions[:, None] + around).reshape(-1, 2)
    return [[points[ConvexHull(points).vertices]]]


def contains(polygons: list[Polygon], points: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(points), bool)
    for outer, *holes in polygons:
        near = np.flatnonzero(((points >= outer.min(0)) & (points <= outer.max(0))).all(axis=1))
        near = near[Ring(outer).contains_points(points[near])]
        for hole in holes:
            near = near[~Ring(hole).contains_points(points[near])]
        inside[near] = True
    return inside
