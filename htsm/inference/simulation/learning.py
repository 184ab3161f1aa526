"""Rounds of simulation that close in on the record, and the posterior learnt from them.

Everything here is in the prior's normal scores. The networks learn the posterior that would hold
if the parameters had been drawn as the simulations' were. Importance weights put the prior back.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from htsm.inference.simulation import network

_WIDENING = 5.0  # of a variance that the record has narrowed, from a posterior to the next round
_OUTSIDE, _EDGE = 1e-3, 1e-2  # of a round's own mass
_RIDGE = 0.3
_CANDIDATES = 20_000
_ALIKE, _MOST_TRIMMED = 400, 0.05


class Round(NamedTuple):
    """So many simulations, from the Gaussian `centre + root @ normals`."""

    simulations: int
    centre: np.ndarray
    root: np.ndarray

    def normals(self, scores: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (scores - self.centre).T).T

    def beyond(self, scores: np.ndarray) -> np.ndarray:
        """Its mass that is farther out than each of these."""
        return stats.chi2.sf((self.normals(scores) ** 2).sum(1), len(self.centre))

    def holds(self, scores: np.ndarray) -> np.ndarray:
        return self.beyond(scores) > _OUTSIDE

    def share_at_edge(self, scores: np.ndarray) -> float:
        return float(np.mean(self.beyond(scores) < _EDGE))

    def log_intensity(self, scores: np.ndarray) -> np.ndarray:
        scale = np.log(self.simulations) - np.linalg.slogdet(self.root)[1]
        return scale - 0.5 * (self.normals(scores) ** 2).sum(1)


def round_about(scores: np.ndarray, simulations: int) -> Round:
    """Wider than these draws in each direction, but never wider than the prior."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scores.T)))
    gained = np.maximum(1 / np.maximum(variances, 1e-8) - 1, 0)
    return Round(simulations, scores.mean(0), axes / np.sqrt(1 + gained / _WIDENING))


class Mixtures(NamedTuple):
    """A mixture of Gaussians for each record: (records, components, ...)."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return np.einsum("rc,rcd->rd", self.shares, self.centres)

    def cdf(self, scores: np.ndarray) -> np.ndarray:
        """Of each coordinate."""
        normals = (scores[:, None] - self.centres) / np.linalg.norm(self.roots, axis=-1)
        return np.einsum("rc,rcd->rd", self.shares, special.ndtr(normals))


def nearest(estimates: np.ndarray, estimate: np.ndarray, count: int) -> np.ndarray:
    """Chosen by what the networks make of them, never by their true parameters."""
    precision = np.linalg.pinv(np.atleast_2d(np.cov(estimates.T)), hermitian=True)
    apart = estimates - estimate
    return np.argsort(((apart @ precision) * apart).sum(1), kind="stable")[:count]


def _beyond(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(coordinates, rows): which lie outside the range of the others."""
    return ((scores < others.min(0)) | (scores > others.max(0))).T


class Learnt:
    """An ensemble of networks, trained on simulations that the round `within` holds."""

    def __init__(
        self,
        rounds: Sequence[Round],
        within: Round,
        scores: np.ndarray,
        summaries: np.ndarray,
        seed: Any,
        pool: Executor,
    ) -> None:
        self._rounds, self._within = rounds, within
        self._range = summaries.min(0), summaries.max(0)
        self._centre, scale = summaries.mean(0, dtype=float), summaries.std(0, dtype=float)
        scale = np.where(scale > 1e-6, scale, np.inf)
        standard = (summaries - self._centre) / scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
        self._whiten = axes / np.sqrt(variances + _RIDGE) / scale[:, None]
        x, y = self._inputs(summaries), within.normals(scores).astype(np.float32)
        self._members = list(
            pool.map(lambda k: network.train(x, y, k, seed), range(network.MEMBERS))
        )
        self._scores, self._estimates = scores, self(summaries).mean

    def _inputs(self, summaries: np.ndarray) -> np.ndarray:
        """No summary is taken farther out than any that was seen."""
        inside = np.clip(summaries, *self._range)
        return ((inside - self._centre) @ self._whiten).astype(np.float32)

    def __call__(self, summaries: np.ndarray) -> Mixtures:
        x, last = self._inputs(summaries), self._within
        each = zip(*(network.forward(weights, x) for weights in self._members), strict=True)
        log_shares, means, factors = (np.concatenate(part, axis=1).astype(float) for part in each)
        shares, centres = special.softmax(log_shares, axis=1), last.centre + means @ last.root.T
        return Mixtures(shares, centres, last.root @ np.linalg.inv(factors))

    def posterior(
        self,
        summaries: np.ndarray,
        log_prior: Callable[[np.ndarray], np.ndarray],
        count: int,
        rng: np.random.Generator,
        closest: np.ndarray | None = None,
    ) -> np.ndarray:
        """(count, coordinates) for one record, by importance resampling.

        Networks can say anything of a record unlike all that they saw. For such a record, `closest`
        are the scores of the simulations most like it, and no large share may lie beyond them.
        """
        shares, centres, roots = (part[0] for part in self(summaries[None]))
        which = rng.choice(len(shares), max(_CANDIDATES, 5 * count), p=shares)
        normals = rng.standard_normal((len(which), centres.shape[1]))
        scores = centres[which] + np.einsum("nij,nj->ni", roots[which], normals)
        simulated = special.logsumexp([each.log_intensity(scores) for each in self._rounds], axis=0)
        # Nothing was learnt outside. Such draws count only if there are no others.
        log_weights = log_prior(scores) - simulated - 1e3 * ~self._within.holds(scores)
        for astray in () if closest is None else _beyond(scores, closest):
            if special.softmax(log_weights)[astray].sum() > _MOST_TRIMMED:
                log_weights -= 1e3 * astray
        weights = special.softmax(log_weights)
        # Gaussians spill over a sharp bound, such as the largest nugget that the record allows.
        alike = self._scores[nearest(self._estimates, shares @ centres, _ALIKE)]
        for spilt in _beyond(scores, alike):
            weights[spilt] *= weights[spilt].sum() > _MOST_TRIMMED
        weights = np.minimum(weights, len(weights) ** -0.5)
        places = (np.arange(count) + rng.uniform()) / count * weights.sum()
        return rng.permutation(scores[np.searchsorted(np.cumsum(weights), places)])
