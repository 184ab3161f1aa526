"""The posterior of a chance, from a simulation of each draw that is too short to trust alone.

A rare event turns up in few of a draw's replicates, or in none. The median of such estimates would
be too low, and their interval too wide. So each is taken as a Poisson count, scaled to the variance
that the simulation shows, about a gamma law that is fitted to all the draws (empirical Bayes).
Where the noise is small this changes nothing; where it is large, the draws pool their simulations.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from htsm.answers.summaries import ratio

_COPIES = 8  # values for each draw, one from each equal part of its law
_FLOOR = 1e-10  # of a relative variance, which keeps the gamma laws finite
_FEWEST_HITS = 10  # in a typical draw, below which its error is over 30%


class Reached(NamedTuple):
    """Attributes:
    chance: (..., samples, events): the posterior; NaN where the event is possible but was never
        simulated. The samples of all dates and events go in step.
    error: (..., events): the simulation's standard error of its median.
    rough: (..., events): whether a typical draw seldom saw the event.
    """

    chance: np.ndarray
    error: np.ndarray
    rough: np.ndarray


def without_noise(
    found: np.ndarray, variance: np.ndarray, guide: np.ndarray, rng: np.random.Generator
) -> Reached:
    """All are (..., draws, events). `guide` is known exactly, such as the expected extent, and the
    chance is roughly in proportion to it; it is 0 where the event cannot happen."""
    possible = guide > 0
    count = possible.sum(axis=-2, keepdims=True)

    def mean(values: np.ndarray, lost: int = 0) -> np.ndarray:
        return values.sum(-2, keepdims=True, where=possible) / np.maximum(count - lost, 1)

    typical = guide * mean(ratio(found, guide))
    unit = np.where(typical > 0, typical, 1.0)
    share, noise = found / unit, np.maximum(mean(variance / unit**2), _FLOOR)
    # A spread that the noise could hide is not taken for none, or the interval would close.
    # Past the noise of a rough answer, allowing for more of it would lower the median.
    hidden = np.minimum(noise, 1 / _FEWEST_HITS) * np.sqrt(2 / np.maximum(count, 1))
    signal = np.maximum(mean((share - 1) ** 2, lost=1) - noise, hidden)
    shape, rate = 1 / signal + share / noise, 1 / signal + 1 / noise
    part = rng.permuted(np.tile(np.arange(_COPIES), (found.shape[-2], 1)), axis=1).T
    ranks = (part + rng.random(part.shape))[..., None] / _COPIES
    unseen = (count > 0) & ~found.any(axis=-2, keepdims=True)
    scale = np.where(unseen, np.nan, typical / rate)
    copies = special.gammaincinv(shape[..., None, :, :], ranks) * scale[..., None, :, :]
    middles = np.median(copies, axis=-2)
    pooled = middles.mean(axis=-2) * np.sqrt(noise / np.maximum(count, 1))[..., 0, :]
    hits = np.median(shape / rate, axis=-2) / noise[..., 0, :]
    samples = copies.reshape(*found.shape[:-2], -1, found.shape[-1])
    rough = (count > 0)[..., 0, :] & ((hits < _FEWEST_HITS) | unseen[..., 0, :])
    return Reached(samples, np.hypot(middles.std(axis=-2), pooled), rough)
