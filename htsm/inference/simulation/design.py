"""What every simulated record keeps of the real one: its sites, gaps, thresholds and ties.

A record is reduced to the replicates in which each site had its highest readings, from the top
down. Sites are in their maximin order.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from htsm.data.time.steps import clock_of
from htsm.dependence.extensions import Extensions
from htsm.dependence.fields.sites import Sites
from htsm.margins.censoring.peaks import MISSING, Peaks
from htsm.margins.covariates import centred

CLASSES = 8  # of distance
NEAREST = 4
_NEAR_CANDIDATES, _FAR_CANDIDATES = 48, 200
_PAIRS = 400_000  # of an exceedance and a partner, that a small record may spend


class Local(NamedTuple):
    """For a model with extensions.

    Attributes:
        clock: (replicates,), their times in steps; None without persistence.
        covariates: those of delta, each (sites,) and centred.
    """

    clock: Any
    covariates: dict[str, Any]


class Design(NamedTuple):
    """
    Attributes:
        seen: (sites, replicates). A site with no exceedance says nothing, and is never seen.
        scores: (sites, top), the exponential score of each site's highest readings, then zeros.
            Readings that are tied in the real record share their mean score.
        partners: (classes, slots, sites), other sites in each class of distance. An empty slot
            holds the number of sites.
        bearings: (2 or 0, classes, slots, sites), the cosine and sine of twice their direction.
        nearest: (NEAREST, sites), likewise.
        edges: (classes - 1,), the distances between the classes.
        local: what an extended model adds; see `Local`.
    """

    sites: Sites
    seen: Any
    scores: Any
    partners: Any
    bearings: Any
    nearest: Any
    edges: Any
    local: Local | None = None


def _ranked(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """The real record's top replicates, and their scores."""
    found = peaks.exceedances
    columns = {name: getattr(found, name)[found.valid] for name in ("site", "rank", "replicate")}
    cells = pd.DataFrame(columns).sort_values("rank", ascending=False, kind="stable")
    site, place = cells["site"].to_numpy(), cells.groupby("site").cumcount().to_numpy()
    cells["score"] = -np.log((place + 0.5) / peaks.ranked[site])
    shape = len(peaks.ranked), peaks.ranked.max()
    top, scores = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    top[site, place] = cells["replicate"]
    scores[site, place] = cells.groupby("rank")["score"].transform("mean")
    return top[peaks.sites.order], scores[peaks.sites.order]


def _partners(points: np.ndarray, used: np.ndarray, slots: int) -> tuple[np.ndarray, ...]:
    """A bounded set of pairs, whatever the number of sites; the nearest sites; and the edges."""
    count, own, rng = len(points), np.arange(len(points))[:, None], np.random.default_rng(0)
    near = used[KDTree(points[used]).query(points, k=min(_NEAR_CANDIDATES, len(used)))[1]]
    near = near.reshape(count, -1)
    near = np.take_along_axis(near, np.argsort(near == own, axis=1, kind="stable"), axis=1)
    near = np.pad(np.where(near == own, count, near), [(0, 0), (0, NEAREST)], constant_values=count)
    far = rng.choice(used, (count, _FAR_CANDIDATES))
    padded = np.vstack([points, np.full(points.shape[1], np.nan)])

    def apart(others: np.ndarray) -> np.ndarray:
        return np.linalg.norm(padded[others] - points[:, None], axis=-1)

    def typical(others: np.ndarray, share: float) -> float:
        distance = apart(others)[used]
        return np.quantile(distance[distance > 0], share) if (distance > 0).any() else 1.0

    widest = typical(far, 0.65)
    edges = np.geomspace(min(typical(near[:, :1], 0.4), widest), widest, CLASSES - 1)
    others = np.sort(np.hstack([near, far]), axis=1)
    others[(np.diff(others, axis=1, prepend=-1) == 0) | (others == own)] = count
    others = rng.permuted(others, axis=1)
    kind = np.where(others < count, np.searchsorted(edges, apart(others)), -1)
    partners = [
        np.take_along_axis(
            np.where(kind == k, others, count),
            np.argsort(kind != k, axis=1, kind="stable")[:, :slots],
            axis=1,
        ).T
        for k in range(CLASSES)
    ]
    return np.array(partners, np.int32), near[:, :NEAREST].T.astype(np.int32), edges


def design_of(
    peaks: Peaks, directions: bool, extensions: Extensions | None = None
) -> tuple[Design, np.ndarray]:
    """The design, and the real record in it."""
    order = peaks.sites.order
    top, scores = _ranked(peaks)
    points, used = peaks.sites.coordinates[order], scores[:, 0] > 0
    seen = (np.asarray(peaks.kind).T[order] != MISSING) & used[:, None]
    slots = int(np.clip(min(_PAIRS / CLASSES / scores.size, len(order) / 6), 2, 6))
    partners, nearest, edges = _partners(points, np.flatnonzero(used), slots)
    step = points[np.minimum(partners, len(points) - 1)] - points
    twice = 2 * np.arctan2(step[..., 1], step[..., 0])
    bearings = np.array([np.cos(twice), np.sin(twice)], np.float32)[: 2 * directions]
    local, network = None, peaks.margins.network
    if extensions and extensions.names:
        timed, slopes = extensions.persistence is not None, extensions.delta_slopes or ()
        columns = {name: x[order] for name, x in centred(peaks.covariates, slopes).items()}
        local = Local(clock_of(network.times, network.timeline) if timed else None, columns)
    return Design(peaks.sites, seen, scores, partners, bearings, nearest, edges, local), top
