"""One draw's law of the loss in a year, from weighted replicates.

A year is so many independent replicates. The largest loss then has a closed form, and the total is
a convolution. With persistence, a spell's whole loss is credited to its worst replicate, and the
others have none.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from htsm.answers.events.far_tail import FarTail
from htsm.answers.loss.portfolio import Portfolio
from htsm.answers.risk.means import Law, ladder
from htsm.answers.risk.rare_events import Batch, weighted_replicates
from htsm.model.draw import Draw
from htsm.model.forcing import Forcing

_LADDER, _LONGEST_SPELL, _BINS = 5, 100, 2048


def total_levels(law: Law, per_year: float, chances: np.ndarray, top: float) -> np.ndarray:
    """Of the year's total, none of which is above `top`. Each loss is shared between two bins."""
    below, part = np.divmod(np.minimum(law.values / top, 1) * _BINS, 1)
    bins = np.append(below, below + 1).astype(int)
    mass = np.bincount(bins, np.append(law.weights * (1 - part), law.weights * part), 4 * _BINS)
    # Tilting keeps what lies beyond the last bin from wrapping round to the first.
    tilt, (whole, rest) = np.exp(-np.arange(len(mass)) / _BINS), divmod(per_year, 1)
    wave = np.fft.rfft(mass * tilt)
    total = np.fft.irfft(wave ** int(whole) * (1 - rest + rest * wave)) / tilt
    reached = np.maximum.accumulate(np.cumsum(total[:_BINS]))
    levels = np.interp(1 - chances, reached, np.arange(_BINS) + 0.5, left=0)
    return levels * top / _BINS


@dataclass(frozen=True, eq=False)
class AnnualLosses:
    """
    Attributes:
        periods: in years. The chance of a larger loss in a year is one over each.
        spell_share: of the places above their thresholds, for replicates to join; or None.
    """

    portfolio: Portfolio
    tail: FarTail
    periods: np.ndarray
    per_year: float
    spell_share: float | None
    rng: np.random.Generator

    @property
    def _chances(self) -> np.ndarray:
        """In one replicate."""
        return -np.expm1(np.log1p(-1 / self.periods) / self.per_year)

    def _spells(self, batch: Batch, forcing: Forcing, read: Callable[..., Any]) -> np.ndarray:
        """The peaks at each place in the replicate's spell, which is the same law backwards in time
        as forwards; NaN unless it is the spell's worst."""
        peaks, active = read(batch.x, slice(None))
        own, worst = self.portfolio.loss(peaks), np.ones(len(peaks), bool)
        for worse in (np.greater_equal, np.greater):
            rows = np.flatnonzero(active & worst)
            states = batch.replicates.take(rows)
            for _ in range(_LONGEST_SPELL):
                if not len(rows):
                    break
                states = forcing.later(states)
                values, going = read(states.x, rows)
                worst[rows[going & worse(self.portfolio.loss(values), own[rows])]] = False
                going &= worst[rows]
                rows, states = rows[going], states.take(going)
                peaks[rows] = np.maximum(peaks[rows], values[going])
        return np.where(worst[:, None], peaks, np.nan)

    def of(self, draw: Draw, count: int) -> dict[str, np.ndarray]:
        """`oep`, `aep` and `aal`; and `far`: in the events beyond each `oep`, the mean share of the
        loss that is at values far beyond the record. A draw with one site stands for all places."""
        rng, values, sites = self.rng, self.portfolio.values, draw.sites.wanted
        sizes = values / values.max() if sites == len(values) else np.ones(1)
        forcing = Forcing(draw, rng) if self.spell_share else None
        moments, found = draw.margins[0].size("moment"), []
        chances = ladder(self._chances.min(), sites, _LADDER)
        for batch in weighted_replicates(draw, chances, sizes, count, rng, forcing):
            moment = rng.permutation(len(batch.x)) * moments // len(batch.x)
            moment = (moment + rng.integers(moments)) % moments

            def read(x: np.ndarray, rows: Any, moment: np.ndarray = moment) -> Any:
                margin, log_chance = draw.margin_at(moment[rows]), draw.process.log_sf(x)
                share = (log_chance < np.log1p(-margin.prob_below)).mean(axis=1)
                active = share >= (self.spell_share or 1) - 1e-9
                return self.tail.readings(margin, log_chance), active

            peaks = self._spells(batch, forcing, read) if forcing else read(batch.x, ...)[0]
            far = np.where(peaks > self.tail.far, peaks, np.nan)
            rows, at_far = ~np.isnan(far).all(axis=1), np.zeros(len(far))
            at_far[rows] = self.portfolio.loss(far[rows])
            found.append([self.portfolio.loss(peaks), batch.weight, at_far])
        loss, weight, far = np.concatenate(found, axis=1)
        law = Law(loss, weight := weight / weight.sum())
        mean, oep = self.per_year * (weight @ loss), law.level(self._chances)
        spread = np.sqrt(self.per_year * (weight @ np.minimum(loss, oep.max()) ** 2))
        top = 2 * (mean + oep.max()) + 6 * spread
        aep = total_levels(law, self.per_year, 1 / self.periods, top) if top else oep
        beyond = (loss >= oep[:, None]) * weight
        share = beyond @ (far / np.maximum(loss, 1e-300)) / np.maximum(beyond.sum(axis=1), 1e-300)
        return {"oep": oep, "aep": np.maximum(aep, oep), "aal": np.array(mean), "far": share}
