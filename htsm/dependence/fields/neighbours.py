"""Which sites a Vecchia field conditions on, and the order in which sites can be visited.

All of it is found once, on the host. Sites are numbered in their maximin order.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

_WIDTH = 10  # entries in a segment


class Schedule(NamedTuple):
    """The rows of a sparse matrix, in batches of one shape. A row is cut into segments.

    Attributes:
        sites: (batches, rows); padded with the number of sites.
        owner: (batches, segments), the place of each segment's row in its batch.
        column, entry: (batches, width, segments), each entry's column and its place among the
            matrix's values. Padding points just past the last value.
    """

    sites: Any
    owner: Any
    column: Any
    entry: Any


class Graph(NamedTuple):
    """
    Attributes:
        neighbours: (sites, m), each site's nearest earlier ones; -1 where there are too few.
        forward: the regression weights, with each site in a later batch than its neighbours.
        backward: their transpose, in one batch.
        pairs: (2, pairs), the sites that occur together among a site and its neighbours.
        pair_entry: for each site, where each such pair is among a matrix's values. These are
            its diagonal, and then the `pairs`.
        independent: the precision off its diagonal, in batches of sites that are independent
            given all the others.
    """

    neighbours: Any
    forward: Schedule
    backward: Schedule
    pairs: Any
    pair_entry: Any
    independent: Schedule


def earlier_neighbours(points: np.ndarray, count: int, first: int = 0) -> np.ndarray:
    """For each point from `first`, its `count` nearest earlier points; -1 where too few."""
    found = np.full((len(points), count), -1)
    start = max(first, 1)
    while start < len(points):
        stop = min(2 * start, len(points))
        tree, rows, asked = KDTree(points[:stop]), np.arange(start, stop), 3 * count
        while len(rows):
            nearest = tree.query(points[rows], k=min(asked, stop))[1]
            earlier = nearest < rows[:, None]
            best = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
            chosen = np.take_along_axis(np.where(earlier, nearest, -1), best, axis=1)
            found[rows, : chosen.shape[1]] = chosen
            rows, asked = rows[earlier.sum(axis=1) < np.minimum(rows, count)], 4 * asked
        start = stop
    return found[first:]


def _segments(entries: sparse.csr_array) -> np.ndarray:
    return np.maximum(-(-np.diff(entries.indptr) // _WIDTH), 1)


def _batches(entries: sparse.csr_array, about: int, ordered: bool) -> np.ndarray:
    """Put each site in the first batch with room that holds none of the sites in its row.

    If `ordered`, the batch also follows theirs.
    """
    count, starts, needs = entries.shape[0], entries.indptr, _segments(entries)
    rows, room = -(-count // about), max(int(needs.max()), -(-int(needs.sum()) // about))
    batch_of, (filled, used), opened = np.full(count, -1), np.zeros((2, count + 1), int), 0
    for site in range(count):
        taken = batch_of[entries.indices[starts[site] : starts[site + 1]]]
        free = (filled[: opened + 1] < rows) & (used[: opened + 1] + needs[site] <= room)
        free[slice(taken.max(initial=-1) + 1) if ordered else taken[taken >= 0]] = False
        batch = batch_of[site] = int(np.argmax(free))
        opened = max(opened, batch + 1)
        filled[batch] += 1
        used[batch] += needs[site]
    return batch_of


def _schedule(entries: sparse.csr_array, padding: int, batch_of: np.ndarray) -> Schedule:
    """`entries` holds one more than each entry's place."""
    count, starts, needs = entries.shape[0], entries.indptr, _segments(entries)
    filled, used = np.zeros((2, batch_of.max() + 1), int)
    place, first = np.zeros((2, count), int)
    for site, batch in enumerate(batch_of):
        place[site], first[site] = filled[batch], used[batch]
        filled[batch] += 1
        used[batch] += needs[site]

    shape = len(used), _WIDTH, used.max()
    sites, owner = np.full((len(used), filled.max()), count), np.zeros(shape[::2], int)
    sites[batch_of, place] = np.arange(count)
    row = np.repeat(np.arange(count), np.diff(starts))
    segment, slot = np.divmod(np.arange(len(row)) - starts[row], _WIDTH)
    batch, segment = batch_of[row], first[row] + segment
    column, entry = np.zeros(shape, int), np.full(shape, padding)
    owner[batch, segment] = place[row]
    column[batch, slot, segment], entry[batch, slot, segment] = entries.indices, entries.data - 1
    return Schedule(*(array.astype(np.int32) for array in (sites, owner, column, entry)))


def graph_of(neighbours: np.ndarray) -> Graph:
    count, size = neighbours.shape
    row, slot = np.nonzero(neighbours >= 0)
    weights = sparse.csr_array((row * size + slot + 1, (row, neighbours[row, slot])), (count,) * 2)

    family = np.column_stack([neighbours, np.arange(count)])
    one, other = (family[:, side] for side in np.tril_indices(size + 1))
    low, high = np.minimum(one, other), np.maximum(one, other)
    apart = (low >= 0) & (low < high)
    pairs, place = np.unique((low * count + high)[apart], return_inverse=True)
    pair_entry = np.maximum(low, 0)  # a missing neighbour points at the diagonal
    pair_entry[apart] = count + place
    ends = np.array(np.divmod(pairs, count))
    numbers = np.tile(count + 1 + np.arange(len(pairs)), 2)
    precision = sparse.csr_array((numbers, np.hstack([ends, ends[::-1]])), (count,) * 2)

    depth = int(0.8 * (size + 1) * np.log(count + 1))
    return Graph(
        neighbours.astype(np.int32),
        _schedule(weights, count * size, _batches(weights, depth + 1, ordered=True)),
        _schedule(weights.T.tocsr(), count * size, np.zeros(count, int)),
        ends.astype(np.int32),
        pair_entry.astype(np.int32),
        _schedule(
            precision, count + len(pairs), _batches(precision, 4 * (size + 1), ordered=False)
        ),
    )
