"""A geometry of the stations that is learnt from the record, and correlations within it.

Mountains, coasts and rivers decide which stations go together, and distance alone does not say so.
So each place is moved to a point in four dimensions (Sampson and Guttorp, 1992), and has a
distance of its own from all the others, which acts as its field nugget:

    distance(i, j)^2 = |point_i - point_j|^2 + own_i^2 + own_j^2.

That is Euclidean, with one more axis for each place. So any correlation that is valid in every
dimension, as the Matérn is, stays valid.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from htsm.dependence.correlation import Correlation

AXES = 4
_NEAREST = 6  # stations from which a column is filled in, at a place that lacks it
_FADING = 0.2  # of a station's distance to the next: how far its own deviation reaches


class Terms(NamedTuple):
    """What some places' points are linear in.

    Attributes:
        plain: (places, AXES), their coordinates.
        design: (places, terms): position, station columns, and smooth functions of position.
        nearest, share: each one's nearest station, and how much of its own deviation it takes.
    """

    plain: np.ndarray
    design: np.ndarray
    nearest: np.ndarray
    share: np.ndarray


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions of place from which a geometry is built. All of a fit's draws share one.

    Attributes:
        stations: (stations, 2 or 3), their coordinates.
        columns: by name, each (stations,).
        knots: (knots, 2 or 3), of the smooth functions.
        unit: the typical distance between stations.
        places: the coordinates of other places, and those of `columns` that they have.
    """

    stations: np.ndarray
    columns: Mapping[str, np.ndarray]
    knots: np.ndarray
    unit: float
    places: tuple[np.ndarray, Mapping[str, np.ndarray]] | None = None
    _terms: dict[bytes, Terms] = field(default_factory=dict, repr=False)

    def knowing(self, coordinates: np.ndarray, columns: Mapping[str, np.ndarray]) -> "Basis":
        """With the columns of some places. NaN is an unknown value."""
        return replace(self, places=(coordinates, columns), _terms={})

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        """A Matérn of smoothness 3/2, which falls to a half at 0.4 of the typical distance."""
        x = 4 * cdist(points, self.knots) / self.unit
        return (1 + x) * np.exp(-x)

    @cached_property
    def _whitening(self) -> np.ndarray:
        """Standard normal coefficients then give that Gaussian process, exactly at the knots."""
        covariance = self._kernel(self.knots) + 1e-6 * np.eye(len(self.knots))
        return np.linalg.inv(np.linalg.cholesky(covariance)).T

    def _columns_at(self, points: np.ndarray, apart: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Standardised, and within the stations' range, as nothing was learnt beyond it."""
        weights, found = (apart / self.unit + 1e-9) ** -2.0, np.empty((len(points), 0))
        for name, known in self.columns.items():
            values = (weights * known[near]).sum(axis=1) / weights.sum(axis=1)
            if self.places and name in self.places[1]:
                distance, row = KDTree(self.places[0]).query(points)
                given = self.places[1][name][row]
                usable = (distance == 0) & np.isfinite(given) & (apart[:, 0] > 1e-6 * self.unit)
                values = np.where(usable, np.clip(given, known.min(), known.max()), values)
            found = np.column_stack([found, (values - known.mean()) / known.std()])
        return found

    def terms(self, points: np.ndarray) -> Terms:
        """Those of the last few sets of points are kept, since every draw asks for the same."""
        if (key := points.tobytes()) not in self._terms:
            tree, count = KDTree(self.stations), min(_NEAREST, len(self.stations))
            apart, near = tree.query(points, range(1, count + 1))
            spacing = tree.query(self.stations[near[:, 0]], 2)[0][:, 1]
            position = (points - self.stations.mean(axis=0))[:, :2] / self.unit
            smooth = self._kernel(points) @ self._whitening
            design = np.hstack([position, self._columns_at(points, apart, near), smooth])
            plain = np.pad(points, [(0, 0), (0, AXES - points.shape[1])])
            share = np.exp(-((apart[:, 0] / (_FADING * spacing)) ** 2))
            if len(self._terms) > 4:
                self._terms.clear()
            self._terms[key] = Terms(plain, design, near[:, 0], share)
        return self._terms[key]


@dataclass(frozen=True, eq=False)
class Geometry:
    """Lengths are in the units of the coordinates.

    Attributes:
        coefficients: (terms, AXES), of `Terms.design`.
        own: (stations, AXES + 1): each station's own deviation, and then its own distance.
        between: the own distance of a place that is near no station.
    """

    basis: Basis
    coefficients: np.ndarray
    own: np.ndarray
    between: float

    def points(self, coordinates: np.ndarray) -> np.ndarray:
        """(places, AXES + 1): where they lie, and then their own distances."""
        plain, design, nearest, share = self.basis.terms(np.asarray(coordinates))
        own = share[:, None] * self.own[nearest]
        own[:, -1] += (1 - share) * self.between
        return own + np.pad(plain + design @ self.coefficients, [(0, 0), (0, 1)])


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between different places, from `Geometry.points` that broadcast."""
    steps = ((first - second)[..., :-1] ** 2).sum(axis=-1)
    return np.sqrt(steps + first[..., -1] ** 2 + second[..., -1] ** 2)


class AmongPoints(Correlation):
    """Another correlation, for `Geometry.points` in place of coordinates. Any anisotropy of its own
    acts on the first two axes."""

    base: Correlation

    def __init__(self, base: Correlation) -> None:
        super().__init__(base=base)  # type: ignore[arg-type]

    def __call__(self, distance: ArrayLike) -> Array:
        return self.base(distance)

    def pairs(self, first: ArrayLike, second: ArrayLike) -> Array:
        first, second = jnp.asarray(first), jnp.asarray(second)
        east, north, *others = (first[..., axis] - second[..., axis] for axis in range(AXES))
        rest = sum(x**2 for x in (*others, first[..., -1], second[..., -1]))
        return self.base.pairs(jnp.stack([east, north, jnp.sqrt(rest)], axis=-1), jnp.zeros(3))


class InGeometry(Correlation):
    """Another correlation, as a function of a geometry's distances. Compute with `placed`."""

    base: Correlation

    def __init__(self, base: Correlation, geometry: Geometry) -> None:
        super().__init__(base=base)  # type: ignore[arg-type]
        self.geometry = geometry

    def __call__(self, distance: ArrayLike) -> Array:
        return self.base(distance)

    def pairs(self, first: ArrayLike, second: ArrayLike) -> Array:
        raise TypeError("A correlation in a learnt geometry must be `placed` first.")

    def placed(self, coordinates: np.ndarray) -> tuple[Correlation, np.ndarray]:
        return AmongPoints(self.base), self.geometry.points(coordinates)

    def in_its_space(self, other: Correlation) -> Correlation:
        return InGeometry(other, self.geometry)
