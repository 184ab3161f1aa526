"""The synthetic likelihood of a record's summaries (Wood, 2010), and draws from its posterior.

The summaries are taken as Gaussian about the emulator's mean. Their covariance has three parts:
chance under the model; what more the record's own years show; and the model's own error, which is
independent between summaries and of unknown size. Where that error is large it outweighs the fine
contrasts between summaries, which only a true model would match.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from htsm.inference.simulation.emulator import Emulator
from htsm.model.forcing import pick

PARTICLES = 500
_ERRORS = np.append(0, np.geomspace(0.003, 1, 24))  # equally likely sizes of the model's error
_MOVES, _MOST_STAGES = 5, 40

Density = Callable[[np.ndarray], np.ndarray]


class Likelihood:
    def __init__(self, emulator: Emulator, record: np.ndarray, covariance: np.ndarray) -> None:
        self._emulator, self._record, self._covariance = emulator, record, covariance
        # A large count is missed by more than a small one, but by a smaller share of itself.
        size = record**POWER
        variances, axes = np.linalg.eigh(covariance / np.outer(size, size))
        self._axes, self._variances = axes / size[:, None], variances + _ERRORS[:, None] ** 2
        self._constants = np.log(self._variances).sum(axis=1)

    def _by_error(self, scores: np.ndarray) -> np.ndarray:
        misses = (self._record - self._emulator(scores)) @ self._axes
        return -0.5 * (misses**2 @ (1 / self._variances).T + self._constants)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._by_error(scores), axis=1)

    def allowing_for(self, years: np.ndarray, scores: np.ndarray) -> "Likelihood":
        """Widened wherever estimates would vary more under `years`, the covariance of summaries
        from resampled years, than under the model's. `scores` are draws from the posterior."""
        likeliest = self._by_error(scores).mean(axis=0).argmax()
        whitening = self._axes / np.sqrt(self._variances[likeliest])
        centred = scores - scores.mean(axis=0)
        slopes = np.linalg.lstsq(centred, self._emulator(scores) @ whitening, rcond=None)[0]
        basis = np.linalg.qr(slopes.T)[0]
        onto = whitening @ basis
        excess, axes = np.linalg.eigh(onto.T @ (years - self._covariance) @ onto)
        root = np.linalg.solve(whitening.T, basis @ axes) * np.sqrt(np.maximum(excess, 0))
        return Likelihood(self._emulator, self._record, self._covariance + root @ root.T)


POWER = 0.5


class Particles:
    """Sequential Monte Carlo, from draws that cover the posterior. The moves are Metropolis steps
    along the difference of two other particles, which suits any scale and correlation."""

    def __init__(
        self, start: np.ndarray, prior: Density, likelihood: Density, rng: np.random.Generator
    ) -> None:
        self._prior, self._likelihood, self._rng = prior, likelihood, rng
        self.scores, self._step = np.resize(start, (PARTICLES, start.shape[1])), 0.5
        self._logs = np.array([prior(self.scores), likelihood(self.scores)])

    def move(self, power: float, times: int = _MOVES) -> np.ndarray:
        """Under the prior times the likelihood to this power. Each half moves by the other."""
        half, rng = PARTICLES // 2, self._rng
        for turn in range(2 * times):
            own = np.arange(half) + turn % 2 * half
            first, second = self.scores[rng.integers(half, size=(2, half)) + (1 - turn % 2) * half]
            step = self._step * rng.lognormal(0, 0.7, (half, 1)) * (first - second)
            proposed = self.scores[own] + step + 1e-4 * rng.standard_normal(step.shape)
            logs = np.array([self._prior(proposed), self._likelihood(proposed)])
            with np.errstate(invalid="ignore"):
                taken = np.log(rng.random(half)) < [1, power] @ (logs - self._logs[:, own])
            self.scores[own[taken]], self._logs[:, own[taken]] = proposed[taken], logs[:, taken]
            self._step *= np.exp(taken.mean() - 0.3)
        return self.scores.copy()

    def anneal(self, last: float) -> np.ndarray:
        """Raise the power from 0, in steps that each keep half the particles' worth."""
        power = 0.0
        for stage in range(_MOST_STAGES):
            allowed = np.where(np.isfinite(self._logs[0]), 0, -np.inf)

            def weights(rise: float, allowed: np.ndarray = allowed) -> np.ndarray:
                return special.softmax(allowed + rise * self._logs[1])

            def spare(rise: float) -> float:
                return 2 * weights(0) @ weights(0) - weights(rise) @ weights(rise)

            rise = last - power
            if stage < _MOST_STAGES - 1 and spare(rise) < 0:
                rise = optimize.brentq(spare, 0, rise)
            rows = self._rng.permutation(
                pick(weights(rise), (np.arange(PARTICLES) + 0.5) / PARTICLES)
            )
            self.scores, self._logs = self.scores[rows], self._logs[:, rows]
            self.move(power := power + rise)
            if power >= last * (1 - 1e-9):
                break
        return self.move(last, 3 * _MOVES)
