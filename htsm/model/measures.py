"""Measures of a record's dependence, and simulated records to set beside it.

They use only the order of each station's readings, so the margins play no part. Arrays are
(sites, replicates).
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from htsm.model.draw import Draw
from htsm.model.regions import CHANCES, FEWEST_EXPECTED, Regions, highest, passing_counts

_BLOCK = 256  # sites at a time, so that no table of floats has an entry for every pair
MOST_SITES = 150  # beyond them, more stations add little to a regional count but its cost
_RECORD_CELLS = 1_000_000  # of one simulated record, which then takes about 0.15 s
_NARROWEST = 30  # with fewer sites, counting a replicate costs more than simulating it
_RESAMPLES = 200  # which give a standard error to 5%


def distance_edges(distances: np.ndarray, shares: np.ndarray, fewest: int) -> np.ndarray:
    """Of classes that end at these quantiles, where that leaves the first its `fewest` pairs."""
    inner = np.quantile(distances, shares[shares * len(distances) >= fewest])
    return np.unique([0.0, *inner, np.inf])


class Pairs:
    """The ordered pairs of sites, in classes of distance. A class includes its upper edge.

    With `own`, the first class pairs each site with itself.

    Attributes:
        number, distance: of the pairs in each class, and their mean distance.
        shortest, longest: each class's edges. An open one ends at the farthest pair.
    """

    def __init__(self, coordinates: np.ndarray, edges: np.ndarray, own: bool = False) -> None:
        edges, count = np.append(edges[:1] if own else [], edges), len(coordinates)
        self._blocks = [slice(first, first + _BLOCK) for first in range(0, count, _BLOCK)]
        self._classes = np.empty((count, count), np.min_scalar_type(len(edges)))
        (number, total), farthest = np.zeros((2, len(edges) + 1)), 0.0
        for rows in self._blocks:
            distance = cdist(coordinates[rows], coordinates)
            classes = np.searchsorted(edges, distance)  # from 1; 0 is below the first edge
            np.fill_diagonal(classes[:, rows], own)
            self._classes[rows], farthest = classes, max(farthest, distance.max())
            number += np.bincount(classes.ravel(), minlength=len(number))
            total += np.bincount(classes.ravel(), distance.ravel(), len(number))
        self._used = used = 1 + np.flatnonzero(number[1:-1])
        self.number, self.distance = number[used], total[used] / number[used]
        ends = np.where(np.isinf(edges), farthest, edges)
        self.shortest, self.longest = (
            np.where(own & (used == 1), 0, ends[used - k]) for k in (1, 0)
        )

    def count(self, first: np.ndarray, *seconds: np.ndarray) -> np.ndarray:
        """(seconds, classes, replicates): the pairs that are true in `first` at one site, and in
        each of `seconds` at the other. Chi is a ratio of two such counts."""
        found = np.zeros((len(seconds), len(self._used), first.shape[1]))
        active = np.flatnonzero(first.any(axis=0))
        marks = first[:, active].astype(np.float32)
        for rows in self._blocks:
            others = np.array([second[rows][:, active] for second in seconds], np.float32)
            for index, label in enumerate(self._used):
                partners = (self._classes[rows] == label).astype(np.float32) @ marks
                found[:, index, active] += np.einsum("sr,ksr->kr", partners, others)
        return found


def records_like(
    values: np.ndarray,
    draws: Iterable[Draw],
    each: int,
    clock: np.ndarray | None,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """So many for each draw. A simulated record deals out each site's own `values` in the order of
    its simulated X. It therefore has the real record's length, gaps (NaN) and ties."""
    gaps, ordered = np.isnan(values), np.sort(values, axis=1)
    for draw in draws:
        simulator = draw.simulator(rng)
        for _ in range(each):
            x, dealt = simulator.fresh(values.shape[1], rng, clock).x.T, np.empty_like(ordered)
            x = np.where(gaps, np.inf, np.minimum(x, np.finfo(float).max))  # gaps sort last
            np.put_along_axis(dealt, np.argsort(np.ascontiguousarray(x), axis=1), ordered, axis=1)
            yield dealt


def some_sites(coordinates: np.ndarray, usable: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The `usable` sites; of a large network, a sample in threes, so that neighbours stay close."""
    sites = np.flatnonzero(usable)
    if len(sites) <= MOST_SITES:
        return sites
    centres = coordinates[rng.permutation(sites)[: MOST_SITES // 3]]
    return sites[np.unique(KDTree(coordinates[sites]).query(centres, 3)[1])]


def enough_at(values: np.ndarray, chances: Iterable[float]) -> list[float]:
    """Those chances whose level enough readings pass, at a typical site, to be compared."""
    readings = np.median(np.isfinite(values).sum(axis=1))
    return [chance for chance in chances if chance * readings >= FEWEST_EXPECTED]


def chances_from(lowest: float) -> list[float]:
    """That of the lowest level that was fitted, and those of `CHANCES` that are well above it."""
    return [lowest, *(chance for chance in CHANCES if 1.5 * chance < lowest)]


class RegionalCounts:
    """A record's counts of regional events, and the same counts in simulated records like it.

    Attributes:
        observed: (levels, events).
        length: of a simulated record. That of a very long one is cut, and its counts scaled up.
    """

    def __init__(
        self, values: np.ndarray, years: np.ndarray, regions: Regions, chances: Sequence[float]
    ) -> None:
        seen, passing = np.isfinite(values), passing_counts(values, chances)
        above, needed = highest(np.where(seen, values, -np.inf), passing), regions.needed(seen)
        rows = [np.flatnonzero(years == year) for year in np.unique(years[seen.any(axis=0)])]
        self._events = np.array([[regions.count(x[:, r], needed[r]) for x in above] for r in rows])
        self._passing = np.array([above[..., r].sum(axis=-1) for r in rows]) @ regions.members.T
        self.regions, self.observed = regions, self._events.sum(axis=0)

        self.length = min(len(years), _RECORD_CELLS // max(len(values), _NARROWEST))
        kept = np.sort(np.random.default_rng(0).permutation(len(years))[: self.length])
        self.scale, self._seen, self._needed = len(years) / self.length, seen[:, kept], needed[kept]
        share = self._seen.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        self._highest = np.round(passing * share).astype(int)

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """(resamples, levels, events): a bootstrap of whole years.

        Ranking fixes how many readings pass a level, and resampling does not. So each count is
        scaled back to its region's number of those: a ratio estimator, as chi is.
        """
        years = len(self._events)
        # With one year fewer, the bootstrap's variance is unbiased (Rao and Wu's correction).
        weights = rng.multinomial(max(years - 1, 1), np.full(years, 1 / years), _RESAMPLES)
        events, passing = (np.tensordot(weights, x, 1) for x in (self._events, self._passing))
        back = self._passing.sum(axis=0) / np.maximum(passing, 1)
        return events * back[..., self.regions.region]

    def like(self, x: np.ndarray) -> np.ndarray:
        """(levels, events), in simulated values (`length`, sites). They get the record's gaps, and
        as many of each site's pass each level as in the record, so its ties count too."""
        above = highest(np.where(self._seen, np.ascontiguousarray(x.T), -np.inf), self._highest)
        return self.scale * np.array([self.regions.count(each, self._needed) for each in above])

    def affordable(self, records: int) -> int:
        """How many simulated records cost as much as so many of the largest."""
        return records * _RECORD_CELLS // (self.length * max(len(self._seen), _NARROWEST))

    def simulated(
        self, draws: Iterable[Draw], each: int, clock: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        """(draws, each, levels, events). Every record is ranked by itself."""
        clock = clock if self.scale == 1 else None
        return np.array(
            [
                [self.like(simulator.fresh(self.length, rng, clock).x) for _ in range(each)]
                for simulator in (draw.simulator(rng) for draw in draws)
            ]
        )
