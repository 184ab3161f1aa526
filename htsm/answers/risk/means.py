"""The law of a weighted mean over places, from weighted simulation."""

from typing import Any

import numpy as np

from htsm.answers.risk.rare_events import weighted_replicates
from htsm.model.draw import Draw


class Law:
    """The upper tail of a weighted sample."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(-values)
        self.values, self.weights = values[order], weights[order]
        self.log_chance = np.log(np.cumsum(self.weights) - self.weights / 2)

    def level(self, chance: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.interp(np.log(chance), self.log_chance, self.values)

    def chance(self, levels: np.ndarray) -> np.ndarray:
        return (self.values > levels[:, None]) @ self.weights

    def support(self, chance: float) -> float:
        """The effective number of replicates beyond the level with this chance."""
        weights = self.weights[: np.searchsorted(self.log_chance, np.log(chance)) + 1]
        return float(weights.sum() ** 2 / (weights @ weights))


def ladder(rarest: float, sites: int, steps: int = 3) -> np.ndarray:
    """Chances for `weighted_replicates` that reach from common events to the rarest."""
    return np.geomspace(0.05, min(rarest, 0.005), steps)[:, None, None] * np.ones(sites)


def laws_of_means(
    draw: Draw, shares: np.ndarray, rarest: float, count: int, rng: np.random.Generator
) -> list[list[Law]]:
    """By date, and then by each row of `shares`, (means, sites), which sums to 1."""
    means, weights, sizes = [], [], [date.size("moment") for date in draw.margins]
    # A step serves chances down to about a tenth of its own. Sparser ones bias the levels low.
    steps = max(int(np.ceil(-np.log10(rarest))), 3)
    chances, typical = ladder(rarest, shares.shape[1], steps), shares.mean(axis=0)
    for batch in weighted_replicates(draw, chances, typical / typical.max(), count, rng):
        log_chance, moment = draw.process.log_sf(batch.x), rng.random(len(batch.x))
        dates = [draw.margin_at((moment * size).astype(int), k) for k, size in enumerate(sizes)]
        means.append([shares @ margin.isf(log_chance).T for margin in dates])
        weights.append(batch.weight)
    weight = np.concatenate(weights)
    return [[Law(values, weight) for values in date] for date in np.concatenate(means, axis=-1)]
