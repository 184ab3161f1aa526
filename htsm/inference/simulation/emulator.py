"""The mean and the covariance of a record's summaries, as learnt from simulations by regression.

Parameters are in the prior's normal scores.
"""

import numpy as np
from scipy import stats

_OUTSIDE = 1e-3  # the share of a Gaussian that lies beyond its region
_CURVATURE = 0.1  # the prior size of a curved term, beside a straight one's
_PENALTIES = np.geomspace(1e-4, 1e3, 15)
_SHRINKAGE = 0.04  # of the correlations to 0, as a hundred summaries have few simulations each


class Region:
    """The ellipsoid about some draws."""

    def __init__(self, scores: np.ndarray) -> None:
        self.centre, self.spread = scores.mean(axis=0), scores.std(axis=0) + 1e-9
        covariance = np.atleast_2d(np.cov(scores.T)) + 1e-12 * np.eye(len(self.centre))
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._limit = stats.chi2.isf(_OUTSIDE, len(self.centre))

    def normals(self, scores: np.ndarray) -> np.ndarray:
        return (scores - self.centre) @ self._whitening

    def depth(self, scores: np.ndarray) -> np.ndarray:
        """The squared distance from its centre, which is 1 at its edge."""
        return (self.normals(scores) ** 2).sum(axis=1) / self._limit


class Emulator:
    """A quadratic, with two more terms along each axis. Each principal component of the summaries
    has its own ridge penalty, by generalised cross-validation.

    Attributes:
        mean, slopes: the summaries' mean is `mean + terms(scores) @ slopes`.
        covariance: of one simulation about the mean.
        size: the number of simulations.
    """

    def __init__(self, scores: np.ndarray, summaries: np.ndarray, region: Region) -> None:
        self.region, self._pairs = region, np.triu_indices(scores.shape[1])
        self.size, terms = len(scores), self._uncentred(scores)
        self._origin, self.mean = terms.mean(axis=0), summaries.mean(axis=0, dtype=float)
        u, s, vt = np.linalg.svd(terms - self._origin, full_matrices=False)
        centred = summaries - self.mean
        noise = (centred - u @ (u.T @ centred)).std(axis=0) + 1e-3
        axes = np.linalg.svd(u.T @ centred / noise)[2]
        y = centred / noise @ axes.T
        along, kept = u.T @ y, s**2 / (s**2 + _PENALTIES[:, None])
        left = (y**2).sum(axis=0) - (kept * (2 - kept)) @ along**2
        free = np.maximum(len(y) - 1 - kept.sum(axis=1), 1)
        best = (left / free[:, None] ** 2).argmin(axis=0)
        # From the components of any summaries to their slopes, in four steps.
        self._fit = u.T, kept[best].T / (s[:, None] + 1e-12), vt.T, axes * noise
        self.slopes, self._left = self._slopes_of(y), y - u @ (kept[best].T * along)
        self._left *= np.sqrt(len(y) / free[best])
        residuals = self._left @ axes * noise / np.sqrt(len(y))
        covariance = residuals.T @ residuals
        variances = _SHRINKAGE * np.diag(covariance) + 1e-5
        self.covariance = (1 - _SHRINKAGE) * covariance + np.diag(variances)

    def _slopes_of(self, components: np.ndarray) -> np.ndarray:
        onto, shrinkage, back, axes = self._fit
        return back @ (shrinkage * (onto @ components)) @ axes

    def errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """So many draws of the error of `slopes`, by a wild bootstrap."""
        return self._slopes_of(rng.choice([-1, 1], (count, len(self._left), 1)) * self._left)

    def _uncentred(self, scores: np.ndarray) -> np.ndarray:
        x, own = self.region.normals(scores), (scores - self.region.centre) / self.region.spread
        first, second = (x.take(columns, axis=1) for columns in self._pairs)
        # A wave of about one period across the region, for an effect that levels off.
        waves = (3 * _CURVATURE * f(np.float32(1.5 * own)) for f in (np.sin, np.cos))
        return np.hstack([x, _CURVATURE * first * second, *waves])

    def terms(self, scores: np.ndarray) -> np.ndarray:
        return self._uncentred(scores) - self._origin
