"""The sites of a field: their coordinates, their order and their neighbours."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from htsm.data.positions import cartesian
from htsm.dependence.fields.neighbours import Graph, earlier_neighbours, graph_of
from htsm.errors import InputError

MOST_DENSE, DEFAULT_NEIGHBOURS = 600, 20  # see docs/speed.md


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


def maximin_order(coordinates: np.ndarray, most: float = np.inf) -> np.ndarray:
    """Start at the centre, then always take the site farthest from those already taken."""
    order = [int(np.argmin(((coordinates - coordinates.mean(axis=0)) ** 2).sum(axis=1)))]
    gap = np.full(len(coordinates), np.inf)
    for _ in range(int(min(len(coordinates), most)) - 1):
        gap = np.minimum(gap, ((coordinates - coordinates[order[-1]]) ** 2).sum(axis=1))
        gap[order[-1]] = -1.0
        order.append(int(np.argmax(gap)))
    return np.array(order)


def locate(positions: np.ndarray, geographic: bool) -> Sites:
    # In the layout of a saved fit's, so that sums round alike when a run is resumed.
    coordinates = np.ascontiguousarray(cartesian(positions, geographic))
    return Sites(coordinates, maximin_order(coordinates))
