"""Learning the stations' geometry from how often each pair exceeds together.

Each pair has one figure: its chi, averaged over the levels. A curve gives that figure at any
distance. The stations are moved until the curve at their new distances matches the record's
figures, under a prior that keeps them near their places. How far to trust the record is chosen on
held-out years, and how far to carry the result between the stations on held-out stations.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

from htsm.dependence.geometry import AXES, Basis, Geometry, distances
from htsm.inference.simulation.design import angle, levels_for, untied
from htsm.margins.censoring.peaks import Peaks
from htsm.model.regions import highest, years_of

FEWEST_STATIONS = 5  # below which a map of four dimensions could match any pairs at all
_KNOTS = 120  # of the smooth deviation; closer ones would add little at its range
_NEAR, _FAR = 16, 24  # partners of each station, so that the work grows only as the stations do
_GROUPS = 32  # of years, which are resampled
# Prior deviations, in typical distances: of the linear map, of a column's effect, of the smooth
# deviation, of a station's own, and of its own distance.
_LINEAR, _COLUMN, _SMOOTH, _OWN, _APART = 0.3, 0.15, 0.12, 0.06, 0.25
_TRUST = 0.2, 1.0, 5.0, 25.0  # multiples of the pairwise likelihood, over the number of partners
_RESAMPLES, _FOLDS = 12, 4  # of the years, and of the stations
_STEPS = 60  # of L-BFGS; more do not predict other years better

# From distances, the angle arcsin(sqrt(chi)), whose variance is steady, and its slope.
Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _weights(chances: np.ndarray) -> np.ndarray:
    """Of the levels: between alike, and in proportion to their counts."""
    return chances**-0.5


def simulated_curve(records: list[np.ndarray], chances: np.ndarray, line: np.ndarray) -> Curve:
    """From records, (sites, replicates), at these positions along a line."""
    joint = np.zeros((len(line), len(line)))
    for x in records:
        counts = np.rint(np.outer(chances * x.shape[1], np.ones(len(x)))).astype(int)
        for weight, above in zip(_weights(chances), highest(x, counts), strict=True):
            marks = above.T[above.any(axis=0)].astype(np.float32)
            joint += weight * (marks.T @ marks)
    first, second = np.triu_indices(len(line), 1)
    apart, chi = np.log(line[second] - line[first]), joint[first, second] / np.diag(joint).mean()
    grid = np.linspace(apart.min(), apart.max(), 200)
    angles = np.minimum.accumulate(np.polynomial.Chebyshev.fit(apart, angle(chi), 6)(grid))
    slopes, grid = np.gradient(angles, np.exp(grid)), np.exp(grid)
    return lambda d: (np.interp(d, grid, angles), np.interp(d, grid, slopes, right=0))


def _columns(peaks: Peaks) -> dict[str, np.ndarray]:
    """The station columns that have no gap, other than the position."""
    assert peaks.network is not None
    position = ("lon", "lat") if peaks.network.geographic else ("x", "y")
    own = ((name, np.array(x)) for name, x in peaks.covariates.items() if name not in position)
    return {name: x for name, x in own if x.ndim == 1 and np.ptp(x) > 0}


class Learner:
    """`values` and `chance` are from `regions.ordered`. A solution is a vector of standard normals
    under the prior."""

    def __init__(self, peaks: Peaks, values: np.ndarray, chance: float, seed: int) -> None:
        self._rng, coordinates = np.random.default_rng([seed, 6]), peaks.sites.coordinates
        knots, self._unit = coordinates[peaks.sites.order[:_KNOTS]], float(peaks.typical_distance)
        self.basis = Basis(coordinates, _columns(peaks), knots, self._unit)
        self._plain, self._design, _, _ = self.basis.terms(coordinates)
        columns = len(self.basis.columns)
        sizes = [_LINEAR, _COLUMN / np.sqrt(max(columns, 1)), _SMOOTH]
        self._sizes = self._unit * np.repeat(sizes, [2, columns, len(knots)])[:, None]
        self._own_sizes = self._unit * np.array([_OWN] * AXES + [_APART])
        self._length = self._sizes.size * AXES + len(coordinates) * (AXES + 1)
        self.plain = self._geometry(np.zeros(self._length))

        used = np.flatnonzero(np.isfinite(values).any(axis=1))
        count = len(used)
        near = KDTree(coordinates[used]).query(coordinates[used], min(_NEAR + 1, count))[1]
        others = np.hstack([near, self._rng.integers(count, size=(count, _FAR))])
        if count <= 2 * (_NEAR + _FAR):
            others = np.tile(np.arange(count), (count, 1))
        ends = np.sort([np.broadcast_to(used[:, None], others.shape), used[others]], axis=0)
        self._first, self._second = np.unique(ends[:, ends[0] != ends[1]], axis=1)
        self._partners = 2 * len(self._first) / count
        rows, shape = np.tile(np.arange(len(self._first)), 2), (len(self._first), len(coordinates))
        signs, ends = np.repeat([1.0, -1.0], len(self._first)), np.append(self._first, self._second)
        self._difference = sparse.csr_array((signs, (rows, ends)), shape)
        self._count(values, chance, years_of(peaks.margins.network) % _GROUPS)

    def _count(self, values: np.ndarray, chance: float, groups: np.ndarray) -> None:
        """(2, groups, pairs): the times that both pass a level; and that either does, halved, while
        both report. Replicates are packed 64 to a word."""
        seen, readings = np.isfinite(values), np.isfinite(values).sum(axis=1)
        self.chances = levels_for(chance, np.median(readings[readings > 0]))
        ranks = untied(values, self._rng)
        passing = np.outer(self.chances, readings)
        levels = ranks >= (readings - np.rint(passing))[..., None]
        weights = _weights(self.chances) / _weights(self.chances)[0]
        self._counts = np.zeros((2, groups.max() + 1, len(self._first)))
        for group in range(groups.max() + 1):
            marks = np.concatenate([seen[None, :, groups == group], levels[..., groups == group]])
            marks = np.pad(marks, [(0, 0), (0, 0), (0, -marks.shape[-1] % 64)])
            words = np.ascontiguousarray(np.packbits(marks, axis=-1)).view(np.uint64)
            one, other = words[:, self._first], words[:, self._second]
            both, first, second = (
                weights @ np.bitwise_count(x).sum(axis=-1)
                for x in (one[1:] & other[1:], one[1:] & other[0], one[0] & other[1:])
            )
            self._counts[:, group] = both, (first + second) / 2

    def _figures(self, shares: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's angle and the count behind it, with these weights on the groups of years."""
        both, one = self._counts.sum(axis=1) if shares is None else shares @ self._counts
        return angle(both / np.maximum(one, 1e-9)), one

    def _geometry(self, solution: np.ndarray) -> Geometry:
        shared, own = np.split(solution, [self._sizes.size * AXES])
        coefficients = self._sizes * shared.reshape(-1, AXES)
        return Geometry(self.basis, coefficients, self._own_sizes * own.reshape(-1, AXES + 1), 0.0)

    def _distances(self, geometry: Geometry) -> np.ndarray:
        points = geometry.points(self.basis.stations)
        return distances(points[self._first], points[self._second])

    def _solve(
        self, curve: Curve, angles: np.ndarray, weights: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        """The most probable solution."""
        weights, difference = 4 * weights / self._partners, self._difference
        back, ends = difference.T.tocsr(), abs(difference)

        def loss(solution: np.ndarray) -> tuple[float, np.ndarray]:
            found = self._geometry(solution)
            points = self._plain + self._design @ found.coefficients + found.own[:, :-1]
            steps, own = difference @ points, found.own[:, -1]
            apart = np.sqrt(np.einsum("pa,pa->p", steps, steps) + ends @ own**2 + 1e-300)
            expected, slope = curve(apart)
            miss = weights * (expected - angles)
            pull = miss * slope / apart
            moved = back @ (pull[:, None] * steps)
            shared = self._sizes * (self._design.T @ moved)
            each = self._own_sizes * np.column_stack([moved, own * (pull @ ends)])
            value = (miss @ (expected - angles) + solution @ solution) / 2
            return value, np.append(shared, each) + solution

        # An axis that nothing has left yet exerts no pull, so each starts a little off it.
        start = start + 0.1 * self._rng.standard_normal(len(start))
        return optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}
        ).x

    def _error(
        self, curve: Curve, geometry: Geometry, angles: np.ndarray, weights: np.ndarray
    ) -> float:
        """What all the pairs share is left out: the other parameters see to that."""
        miss = curve(self._distances(geometry))[0] - angles
        return weights @ (miss - weights @ miss / max(weights.sum(), 1e-9)) ** 2

    def first_curve(self) -> Curve:
        """Before any model is fitted: an exponential fall, to the farthest pairs' level."""
        (angles, weights), apart = self._figures(), self._distances(self.plain)
        floor = np.quantile(angles[weights > 0], 0.02)

        def curve(distance: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
            root = np.sqrt(distance / scale)
            fall = (np.pi / 2 - floor) * np.exp(-root)
            return floor + fall, -fall * root / (2 * distance)

        scales = self._unit * np.geomspace(1e-3, 30, 50)
        scale = min(scales, key=lambda x: weights @ (curve(apart, x)[0] - angles) ** 2)
        return lambda distance: curve(distance, scale)

    def learn(self, curve: Curve) -> Geometry:
        """The estimate, at the stations. It is plain unless it predicts other years better."""
        halves = np.arange(self._counts.shape[1]) % 2 == np.array([[0], [1]])
        errors, solutions = np.zeros(1 + len(_TRUST)), [np.zeros(self._length)]
        for half in halves:
            (angles, weights), held, solutions = (
                self._figures(half),
                self._figures(~half),
                solutions[:1],
            )
            for trust in _TRUST:
                solutions.append(self._solve(curve, angles, trust * weights, solutions[-1]))
            errors += [self._error(curve, self._geometry(x), *held) for x in solutions]
        best, (angles, weights) = int(errors.argmin()), self._figures()
        self._trust, self._solution = (0, *_TRUST)[best], solutions[best]
        if best:
            self._solution = self._solve(curve, angles, self._trust * weights, self._solution)
        return self._geometry(self._solution)

    def _carried(
        self, geometry: Geometry, share: float, apart: float, known: np.ndarray
    ) -> Geometry:
        """The same at the `known` stations. Elsewhere it has only this share of the smooth
        deviation, and this multiple of the stations' typical own distance."""
        coefficients, smooth = (
            geometry.coefficients.copy(),
            slice(2 + len(self.basis.columns), None),
        )
        coefficients[smooth] *= share
        between = apart * np.sqrt((geometry.own[known] ** 2).sum(axis=1).mean())
        own = geometry.own + np.pad(
            self._design @ (geometry.coefficients - coefficients), [(0, 0), (0, 1)]
        )
        own[~known] = np.append(np.zeros(AXES), between)
        return Geometry(self.basis, coefficients, own, between)

    def ensemble(self, curve: Curve) -> list[Geometry]:
        """The last estimate, carried between the stations; then others, from resampled years."""
        if not self._trust:
            return [self.plain]
        (angles, weights), stations = self._figures(), len(self._plain)
        choices, errors = list(product((0.25, 0.5, 0.75, 1), (0, 0.5, 1, 1.5))), np.zeros(16)
        for known in self._rng.permutation(stations) % _FOLDS != np.arange(_FOLDS)[:, None]:
            inside = known[self._first] & known[self._second]
            start = np.zeros(self._length)
            found = self._geometry(
                self._solve(curve, angles, self._trust * weights * inside, start)
            )
            held = angles, weights * ~inside
            errors += [self._error(curve, self._carried(found, *x, known), *held) for x in choices]
        geometries = [self._geometry(self._solution)]
        typical, groups = np.median(self._distances(geometries[0])), self._counts.shape[1]
        for shares in self._rng.dirichlet(np.ones(groups), _RESAMPLES) * groups:
            angles, weights = self._figures(shares)
            found = self._geometry(
                self._solve(curve, angles, self._trust * weights, self._solution)
            )
            # Its overall size is the ranges' business, whose error is already counted.
            size = typical / np.median(self._distances(found))
            coefficients = size * found.coefficients
            coefficients[[0, 1], [0, 1]] += (size - 1) * self._unit
            geometries.append(Geometry(self.basis, coefficients, size * found.own, 0.0))
        known = np.bincount(np.append(self._first, self._second), minlength=stations) > 0
        return [self._carried(x, *choices[errors.argmin()], known) for x in geometries]
