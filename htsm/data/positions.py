"""Checks of where the stations are."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from htsm.data.settings import Settings
from htsm.data.wording import count, listing, option
from htsm.errors import InputError, warn
from htsm.spatial.sites import cartesian

if TYPE_CHECKING:
    from htsm.data.network import Network


def check_degrees(stations: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Refuse impossible longitudes and latitudes, and bring longitudes within ±180."""
    if not {"lon", "lat"} <= set(stations.columns):
        return stations
    lon, lat = stations["lon"], stations["lat"]
    impossible = (lat.abs() > 90) | (lon < -180) | (lon > 360)
    if impossible.any():
        first = impossible.idxmax()
        swapped = abs(lon[first]) <= 90 and -180 <= lat[first] <= 360
        raise InputError(
            f"Station {first} has lon {lon[first]:g} and lat {lat[first]:g}, which is not on "
            f"Earth ({count(impossible.sum(), 'such station')}). "
            + (
                "Longitude and latitude look swapped: exchange them."
                if swapped
                else "Give degrees, or name projected coordinates x and y."
            )
        )
    if (lon > 180).any():
        settings.note("", "Longitudes above 180 are read as west of Greenwich.")
        stations = stations.assign(lon=lon.where(lon <= 180, (lon - 360).round(10)))
    for station in _swapped(stations[["lon", "lat"]].dropna()):
        warn(
            f"Station {station} is far from the others, but would be among them with its lon "
            "and lat swapped. Check its coordinates."
        )
    return stations


def _swapped(degrees: pd.DataFrame) -> list[str]:
    if len(degrees) < 4:
        return []
    positions = degrees.to_numpy(float)
    points = cartesian(positions, True)
    centre = np.median(points, axis=0)
    away = np.linalg.norm(points - centre, axis=1)
    exchanged = np.linalg.norm(cartesian(positions[:, ::-1], True, positions) - centre, axis=1)
    radius = np.median(away)
    suspect = (away > 10 * radius) & (exchanged < 4 * radius) & (np.abs(positions[:, 0]) <= 90)
    return list(degrees.index[suspect])


def located(network: "Network") -> tuple[np.ndarray, np.ndarray]:
    """The sites that have a position, and their Cartesian coordinates."""
    positions = network.positions
    sites = np.flatnonzero(np.isfinite(positions).all(axis=1))
    return sites, cartesian(positions[sites], network.geographic and len(sites) > 0)


def same_place(network: "Network") -> float:
    """The distance within which two stations are one point: a metre, on the sphere."""
    points = located(network)[1]
    return 1e-3 if network.geographic else 1e-9 * float(np.ptp(points, axis=0).max())


def close_pairs(network: "Network", within: float | None) -> list[tuple[str, str, float]]:
    sites, points = located(network)
    if len(sites) < 2:
        return []
    tree = KDTree(points)
    if within is None:
        spacing = np.median(tree.query(points, 2)[0][:, 1])
        within = max(0.02 * spacing, same_place(network))
    ids = network.stations.index[sites]
    pairs = tree.query_pairs(within, output_type="ndarray")
    distances = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    order = np.lexsort((pairs[:, 1], pairs[:, 0], distances))
    return [(ids[pairs[k, 0]], ids[pairs[k, 1]], float(distances[k])) for k in order]


def require_positions(network: "Network") -> None:
    lost = network.stations.index.delete(located(network)[0])
    if len(lost):
        raise InputError(
            f"There are no coordinates for station {listing(lost)}. Give a table with the "
            f"columns station, lon and lat (or x and y) with {option('stations')}."
        )
    if pairs := close_pairs(network, same_place(network)):
        raise InputError(
            f"These stations coincide: {listing(f'{a} and {b}' for a, b, _ in pairs)}. The model "
            "cannot tell two stations at one place apart. Correct their coordinates, or leave "
            f"one of each pair out with {option('exclude')}."
        )
