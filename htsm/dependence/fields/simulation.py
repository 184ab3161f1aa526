"""Gaussian fields at many points, given their values at some others.

Up to `DENSE_LIMIT` points the simulation is exact. Beyond it the points are visited in a fixed
random order, and each is drawn given its nearest earlier ones, so that time and memory grow in
proportion to the number of points. That is the Vecchia field of the samplers, but their maximin
order and their schedule of batches would take longer to find than a map takes to simulate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from htsm.dependence.correlation import Correlation
from htsm.dependence.fields import kriging
from htsm.dependence.fields.neighbours import earlier_neighbours

NEIGHBOURS = 30  # more than a sampler's, since a random order needs more

# From independent normals, and the field at the known points, to the field at the wanted ones.
Colouring = Callable[[np.ndarray, np.ndarray], np.ndarray]


class GaussianFields:
    """Fields at `wanted` coordinates, given the field at `known` ones, if there are any."""

    def __init__(self, wanted: np.ndarray, known: np.ndarray | None = None) -> None:
        self.coordinates, self.wanted = wanted, len(wanted)
        self._known = wanted[:0] if known is None else known
        self._recent: list[tuple[Correlation, dict[str, Any]]] = []
        self.dense = len(self._known) + self.wanted <= kriging.DENSE_LIMIT
        if not self.dense:
            self._order = np.random.default_rng(0).permutation(self.wanted)
            self._points = np.concatenate([self._known, wanted[self._order]])
            self._neighbours = earlier_neighbours(self._points, NEIGHBOURS, len(self._known))

    def sample(
        self, correlation: Correlation, normals: np.ndarray, given: np.ndarray | None = None
    ) -> np.ndarray:
        """Turn independent standard `normals`, (fields, wanted), into fields of that shape.

        `given` is the field at the known points: (known,), or (fields, known).
        """
        colour = self._kept(self._exactly if self.dense else self._in_turn, correlation)
        return colour(normals, np.atleast_2d(np.zeros(0) if given is None else given))

    def correlations(self, correlation: Correlation, rows: np.ndarray) -> np.ndarray:
        """Of these wanted points with all the wanted points, (rows, wanted)."""
        if self.dense:
            return self._kept(self._matrix, correlation)[rows]
        correlation, points = correlation.placed(self.coordinates)
        found = np.array(kriging.correlations(correlation, points[rows, None], points))
        found[np.arange(len(rows)), rows] = 1.0
        return found

    def _kept(self, method: Callable[[Correlation], Any], correlation: Correlation) -> Any:
        """Its result is kept for the last two correlations, which is as many as a draw has."""
        results = next((x for known, x in self._recent if known is correlation), None)
        if results is None:
            self._recent = [*self._recent[-1:], (correlation, results := {})]
        if method.__name__ not in results:
            results[method.__name__] = method(correlation)
        return results[method.__name__]

    def _matrix(self, correlation: Correlation) -> np.ndarray:
        return np.asarray(kriging.correlation_matrix(*correlation.placed(self.coordinates)))

    def _exactly(self, correlation: Correlation) -> Colouring:
        weights, errors = kriging.on_all(correlation, self.coordinates, self._known)
        return lambda normals, given: given @ weights + normals @ errors.T

    def _in_turn(self, correlation: Correlation) -> Colouring:
        known, points = len(self._known), self._points
        weights, deviation = kriging.on_neighbours(
            correlation, points[known:], points, self._neighbours
        )
        system = sparse.eye_array(self.wanted, format="csr") - weights[:, known:]
        # Before SciPy 1.17.1, the solver takes only 32-bit indices.
        system.indices = system.indices.astype(np.intc)
        system.indptr = system.indptr.astype(np.intc)

        def colour(normals: np.ndarray, given: np.ndarray) -> np.ndarray:
            shocks = weights[:, :known] @ given.T + deviation[:, None] * normals.T
            found = spsolve_triangular(system, shocks, unit_diagonal=True)
            return found.T[:, np.argsort(self._order)]

        return colour
