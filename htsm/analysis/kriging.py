"""Universal kriging of one value per station, with an exponential covariance and a nugget.

In a large network the covariance and the trend come from a sample of the stations, and each
place is kriged from its nearest ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from htsm.spatial.matern import Matern

_RANGES = np.geomspace(0.03, 10, 9)  # as multiples of the stations' median distance
_NUGGETS = np.array([1e-4, 0.003, 0.01, 0.03, 0.07, 0.13, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85, 0.999])
_MOST_FOR_FITTING, _CHUNK, _NEAREST = 600, 2000, 40


@dataclass(frozen=True, eq=False)
class Kriging:
    """Attributes:
    inverse: of the kriging system, which has a row for each station and each trend term.
    sample: the stations in that system.
    """

    stations: np.ndarray
    variance: float
    range: float
    nugget: float
    inverse: np.ndarray
    sample: np.ndarray
    design: np.ndarray

    @classmethod
    def fit(cls, stations: np.ndarray, design: np.ndarray, values: np.ndarray) -> "Kriging":
        """Choose the covariance by restricted maximum likelihood, over a grid."""
        some = np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_FOR_FITTING])
        distance = cdist(stations[some], stations[some])
        contrasts = linalg.null_space(design[some].T)
        candidates = []
        for reach in _RANGES * np.median(distance[distance > 0]):
            spectrum, basis = np.linalg.eigh(contrasts.T @ np.exp(-distance / reach) @ contrasts)
            scores = basis.T @ contrasts.T @ values[some]
            for nugget in _NUGGETS:
                spread = (1 - nugget) * spectrum + nugget
                variance = max(np.mean(scores**2 / spread), 1e-300)
                candidates.append((np.log(variance * spread).sum(), variance, reach, nugget))
        _, variance, reach, nugget = min(candidates)
        matrix = (1 - nugget) * np.exp(-distance / reach)
        np.fill_diagonal(matrix, 1.0)
        system = np.block(
            [[matrix, design[some]], [design[some].T, np.zeros((design.shape[1],) * 2)]]
        )
        return cls(stations, variance, reach, nugget, np.linalg.inv(system), some, design)

    @property
    def correlation(self) -> Matern:
        return Matern(np.float64(self.range), np.float64(0.5), nugget=np.float64(self.nugget))

    def _locally(
        self, values: np.ndarray, places: np.ndarray, design: np.ndarray, skip: int
    ) -> np.ndarray:
        """The trend, and the simple kriging of its residuals from all but the `skip` nearest."""
        count = len(self.sample)
        trend = values[..., self.sample] @ self.inverse[:count, count:]
        residuals = (values - trend @ self.design.T).reshape(-1, len(self.stations))
        distance, near = KDTree(self.stations).query(places, k=range(skip + 1, skip + 1 + _NEAREST))
        weights = (1 - self.nugget) * np.exp(-distance / self.range)
        for row, points in zip(weights, self.stations[near], strict=True):
            matrix = (1 - self.nugget) * np.exp(-cdist(points, points) / self.range)
            row[:] = np.linalg.solve(matrix + self.nugget * np.eye(_NEAREST), row)
        starts = _NEAREST * np.arange(len(places) + 1)
        shape = len(places), len(self.stations)
        local = sparse.csr_array((weights.ravel(), near.ravel(), starts), shape) @ residuals.T
        return trend @ design.T + local.T.reshape(*values.shape[:-1], -1)

    def predict(self, values: np.ndarray, places: np.ndarray, design: np.ndarray) -> np.ndarray:
        """From values (..., stations) to (..., places)."""
        count = len(self.stations)
        if len(self.sample) < count:
            return self._locally(values, places, design, skip=0)
        weights = values @ self.inverse[:count]
        result = weights[..., count:] @ design.T
        for start in range(0, len(places), _CHUNK):
            part = slice(start, start + _CHUNK)
            shared = (1 - self.nugget) * np.exp(-cdist(self.stations, places[part]) / self.range)
            result[..., part] += weights[..., :count] @ shared
        return result

    def leave_one_out(self, values: np.ndarray) -> np.ndarray:
        """Each station's value, (..., stations), as predicted from the others."""
        if len(self.sample) < len(self.stations):
            return self._locally(values, self.stations, self.design, skip=1)
        precision = self.inverse[: len(self.stations), : len(self.stations)]
        return values - values @ precision / np.maximum(np.diag(precision), 1e-12)
