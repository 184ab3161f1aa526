"""Sites that their sources do not name: grid cells and single points, known by position."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from htsm.data.positions import cartesian
from htsm.data.readers.readings import Readings
from htsm.data.readers.settings import Settings
from htsm.wording import count

_FARTHEST_KM = 0.01


def position_ids(positions: np.ndarray) -> list[str]:
    return [f"{a:.7g}_{b:.7g}" for a, b in positions]


def _positions(part: Readings, axes: list[str]) -> np.ndarray | None:
    if part.ids_from == "source" or not set(axes) <= set(part.places.columns):
        return None
    found = part.places[axes].groupby(level=0).last().reindex(part.ids).to_numpy(float)
    return found if np.isfinite(found).all() else None


def _drift(points: np.ndarray, geographic: bool) -> float:
    """How far apart two copies of one site may lie: a thousandth of the grid's spacing."""
    extent = np.ptp(points, axis=0).max()
    rounding = _FARTHEST_KM if geographic else 1e-6 * np.abs(points).max()
    if extent <= rounding:
        return rounding
    sites = points[np.unique((points / (1e-4 * extent)).round(), axis=0, return_index=True)[1]]
    near = KDTree(sites).query(sites, min(len(sites), 9))[0]
    spacing = np.median(np.where(near > 3e-4 * extent, near, extent).min(axis=1))
    return min(1e-3 * spacing, _FARTHEST_KM if geographic else np.inf)


def _identified(parts: list[Readings], axes: list[str], settings: Settings) -> list[Readings]:
    found = {k: at for k, part in enumerate(parts) if (at := _positions(part, axes)) is not None}
    if not found:
        return parts
    positions = np.concatenate(list(found.values()))
    codes, distinct = pd.factorize(positions[:, 0] + 1j * positions[:, 1])
    points = cartesian(np.column_stack([distinct.real, distinct.imag]), axes[0] == "lon")
    near = KDTree(points).query_ball_point(points, _drift(points, axes[0] == "lon"))
    firsts = np.unique(codes, return_index=True)[1][[min(group) for group in near]][codes]
    ids = np.array([station for k in found for station in parts[k].ids], object)
    numbered = np.concatenate([[parts[k].ids_from == "numbering"] * len(found[k]) for k in found])
    # Numbers serve as ids only while each stands for one place in every file.
    if pd.Series(firsts[numbered]).groupby(ids[numbered]).nunique().max() > 1:
        ids[numbered] = position_ids(positions[numbered])
        settings.note("", "The files name no stations, so each position is one.")
    parts, start, moved = list(parts), 0, 0
    for k in found:
        part, own = parts[k], np.arange(start, start := start + len(found[k]))
        same = firsts[own]
        shared = pd.DataFrame(~np.isnan(part.values.T)) if len(set(same)) < len(own) else None
        if shared is not None and (shared.groupby(same).sum() > 1).any(axis=None):
            same = own  # They report together, so they are distinct.
        moved += int((positions[same] != positions[own]).any(axis=1).sum())
        places = part.places.groupby(level=0).last().reindex(part.ids).set_axis(ids[same])
        places[axes] = positions[same]
        parts[k] = replace(part, ids=list(ids[same]), places=places)
    if moved:
        cells = count(moved, "cell")
        settings.note("", f"The grid drifts slightly: {cells} took the position first given.")
    return parts


def identify(parts: Sequence[Readings], settings: Settings) -> list[Readings]:
    """Give one id to one position, in every file and however its coordinates were rounded."""
    geographic = any("lon" in part.places.columns for part in parts)
    parts = _identified(list(parts), ["lon", "lat"] if geographic else ["x", "y"], settings)
    for part in parts:
        if part.ids_from == "numbering" and part.ids[0] == "1":
            settings.note(part.source, "There are no ids, so the stations are numbered from 1.")
    return parts
