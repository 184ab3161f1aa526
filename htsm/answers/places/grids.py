"""Regular grids over a region, from GeoJSON or the stations, with the true area of each cell."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from matplotlib.path import Path as Ring
from scipy.spatial import ConvexHull

from htsm.answers import arguments
from htsm.answers.places.places import AXIS_ATTRIBUTES
from htsm.data.positions import EARTH_RADIUS_KM
from htsm.data.station_data import axes
from htsm.errors import InputError
from htsm.results.fit import Fit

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


def _read_outline(outline: Any) -> list[Polygon]:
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


def _hull(positions: np.ndarray, margin: np.ndarray) -> list[Polygon]:
    """The convex hull of ellipses with these half-axes around the positions."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    around = margin * np.column_stack([np.cos(angles), np.sin(angles)])
    points = (positions[:, None] + around).reshape(-1, 2)
    return [[points[ConvexHull(points).vertices]]]


def _contains(polygons: list[Polygon], points: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(points), bool)
    for outer, *holes in polygons:
        near = np.flatnonzero(((points >= outer.min(0)) & (points <= outer.max(0))).all(axis=1))
        near = near[Ring(outer).contains_points(points[near])]
        for hole in holes:
            near = near[~Ring(hole).contains_points(points[near])]
        inside[near] = True
    return inside


_MOST_CELLS, _DEFAULT_CELLS = 250_000, 2_500
_PROBES = 4  # along each side of a cell, to find how much of it lies inside the outline


def grid(
    fit: Fit, spacing: float | None = None, *, outline: Any = None, raster: Any = None
) -> xr.Dataset:
    """Cells that cover a region, to pass to other answers as `places`.

    Args:
        spacing: in km for `lon` and `lat`, otherwise in the units of `x` and `y`. By default
            about 2,500 cells cover the region's bounding box.
        outline: a GeoJSON file or its content, in the stations' coordinates. By default, the
            stations' convex hull with a margin of half a cell.
        raster: a NetCDF file or a dataset on the same two axes. Its variables are interpolated
            to the cells, to serve as covariates.

    Returns:
        A dataset whose `area` is the part of each cell inside the outline: km² on the WGS 84
        ellipsoid, or squared units. Cells outside have area 0.
    """
    network = fit.network
    names, positions = axes(network), network.positions.copy()
    polygons = None if outline is None else _read_outline(outline)
    if network.geographic:
        if np.ptp(positions[:, 0]) > 180 and np.ptp(positions[:, 0] % 360) < 180:
            positions[:, 0] %= 360  # a network across the antimeridian
        for ring in (ring for polygon in polygons or () for ring in polygon):
            if (np.abs(ring) > (360, 90)).any():
                raise InputError(
                    "The outline is not in degrees. Export it as lon and lat (WGS 84)."
                )
            ring[:, 0] -= 360 * np.round((ring[:, 0].mean() - positions[:, 0].mean()) / 360)
    corners = positions if polygons is None else np.concatenate([p[0] for p in polygons])
    per_unit = np.ones(2)
    if network.geographic:
        latitude = np.radians(corners[:, 1].min() + corners[:, 1].max()) / 2
        per_unit = np.radians(EARTH_RADIUS_KM) * np.array([np.cos(latitude), 1])
    if spacing is None:
        sides = np.ptp(corners, axis=0) * per_unit
        spacing = float(f"{max(np.sqrt(sides.prod() / _DEFAULT_CELLS), sides.max() / 200):.2g}")
    step = arguments.number(spacing, "the spacing", 0) / per_unit
    if polygons is None:
        polygons = _hull(positions, step / 2)
        corners = polygons[0][0]

    counts = np.maximum(np.ceil(np.ptp(corners, axis=0) / step - 1e-9), 1)
    if counts.prod() > _MOST_CELLS:
        raise InputError(
            f"A spacing of {spacing:g} makes {counts.prod():,.0f} cells, and the limit is "
            f"{_MOST_CELLS:,}. Give at least {spacing * (counts.prod() / 240e3) ** 0.5:.3g}."
        )
    middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
    x, y = (middle[k] + step[k] * (np.arange(counts[k]) - (counts[k] - 1) / 2) for k in (0, 1))
    y = y[np.abs(y) <= 90] if network.geographic else y
    area = _share_inside(polygons, x, y, step) * _cell_areas(y, step, network.geographic)[:, None]
    if not area.any():
        raise InputError(f"No cell of {spacing:g} falls inside the outline. Give a finer spacing.")

    units = {"standard_name": "cell_area", "units": "km2"} if network.geographic else {}
    cells = xr.Dataset(
        {"area": (names[::-1], area, {"long_name": "area inside the outline"} | units)},
        {name: (name, at, AXIS_ATTRIBUTES[name]) for name, at in zip(names, (x, y), strict=True)},
        {"spacing": float(spacing), "region": "stations' hull" if outline is None else "outline"},
    )
    return cells if raster is None else cells.assign(_sampled(raster, cells, names))


def _share_inside(
    polygons: list[Polygon], x: np.ndarray, y: np.ndarray, step: np.ndarray
) -> np.ndarray:
    centres = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    # A lattice with 16 distinct offsets on each axis, so that straight borders are fair too.
    index = np.arange(_PROBES**2)
    offsets = (np.column_stack([index, index * (_PROBES + 1) % len(index)]) + 0.5) / len(index)
    inside = [_contains(polygons, centres + step * (offset - 0.5)) for offset in offsets]
    return np.mean(inside, axis=0).reshape(len(y), len(x))


def _cell_areas(y: np.ndarray, step: np.ndarray, geographic: bool) -> np.ndarray:
    if not geographic:
        return np.full(len(y), step.prod())
    equal_area = pyproj.Proj("+proj=cea +ellps=WGS84 +units=km", preserve_units=True)
    edges = np.clip(np.append(y - step[1] / 2, y[-1] + step[1] / 2), -90, 90)
    degree, north = equal_area(np.ones_like(edges), edges)
    return degree[0] * step[0] * np.diff(north)


def _sampled(raster: Any, cells: xr.Dataset, names: tuple[str, str]) -> dict[str, xr.Variable]:
    if isinstance(raster, str | os.PathLike):
        try:
            raster = xr.load_dataset(raster)
        except (OSError, ValueError):
            raise InputError(f"Cannot read the raster {raster}. Give a NetCDF file.") from None
    if isinstance(raster, xr.DataArray) and raster.name is not None:
        raster = raster.to_dataset()
    if not isinstance(raster, xr.Dataset):
        raise InputError("The raster must be a NetCDF file, a dataset or a named data array.")
    spelled = {"longitude": "lon", "latitude": "lat"}
    raster = raster.rename({old: new for old, new in spelled.items() if old in raster.dims})
    layers = [name for name in raster.data_vars if {*raster[name].dims} == {*names}]
    if not layers or "area" in layers:
        raise InputError(
            f"The raster needs a variable on the axes {' and '.join(names)}, and none named area."
        )
    wanted = {name: cells[name].to_numpy() for name in names}
    if "lon" in wanted:
        wanted["lon"] = wanted["lon"] - 360 * np.round(
            (wanted["lon"] - float(raster["lon"].mean())) / 360
        )
    sampled = raster[layers].astype(float).interp(wanted).transpose(*names[::-1])
    return {str(name): sampled[name].variable for name in layers}
