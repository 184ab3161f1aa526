"""Measures of a record's dependence, and simulated records to set beside it.

They use only the order of each station's readings, so the margins play no part. Arrays are
(sites, replicates).
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial.distance import cdist

from htsm.model.draw import Draw

_BLOCK = 256  # sites at a time, so that no table of floats has an entry for every pair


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


def widespread(above: np.ndarray, seen: np.ndarray, shares: Iterable[float]) -> np.ndarray:
    """For each share, the replicates in which that many of the reporting sites, and two, exceed."""
    needed = np.maximum(np.outer(list(shares), seen.sum(axis=0)), 2)
    return (above.sum(axis=0) >= needed - 1e-9).sum(axis=1)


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
