"""The law of the readings at each site, in every draw and at every moment that an answer needs.

Above the threshold it is generalized Pareto. Below it, where the model says nothing, it is the
station's own record, measured from the threshold: as a difference or, in a record with zeros
such as rain, as a share, so that a dry day stays dry wherever the threshold moves.
"""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from htsm.analysis.notes import Notes
from htsm.errors import InputError
from htsm.margins.covariates import SEASON
from htsm.margins.peaks import CENSORED

if TYPE_CHECKING:
    from htsm.inference.posterior import Draws
    from htsm.inference.result import Fit

PARAMETERS = ("threshold", "scale", "shape", "prob_below")
_SEASONS, _BULK, _RECORD_MOMENTS = 12, 512, 55
_NO_CHANGE = (
    "The margins of this fit do not change in time, so two dates cannot be compared. "
    "Fit again with a covariate in time, such as the year, or leave out `versus`."
)


def pareto_sf(excess: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """For a scale of 1. Several times quicker than SciPy's distribution object."""
    return np.where(shape * excess > -1, special.inv_boxcox(-excess, -shape), 0.0)


@dataclass(frozen=True, eq=False)
class LocalMargins:
    """Each parameter is (moments, draws, sites). Moments are equally likely parts of a year.

    Attributes:
        bulk: (stations, quantiles), of the censored readings less their thresholds, in `unit`s.
        station: (sites,), the row of `bulk` that each site uses.
        floor: 0 if no reading is negative, else minus infinity.
        proportional: whether the lowest reading is 0.
    """

    threshold: np.ndarray
    scale: np.ndarray
    shape: np.ndarray
    prob_below: np.ndarray
    bulk: np.ndarray
    station: np.ndarray
    floor: float
    proportional: bool

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in PARAMETERS}

    @property
    def moments(self) -> int:
        return len(self.threshold)

    @property
    def unit(self) -> np.ndarray | float:
        return np.maximum(self.threshold, 1e-300) if self.proportional else 1.0

    def sites(self, columns: Any) -> "LocalMargins":
        chosen: dict[str, Any] = {k: v[..., columns] for k, v in self.parameters.items()}
        return replace(self, station=self.station[columns], **chosen)

    def draw(self, index: int, moments: np.ndarray | None = None) -> "LocalMargins":
        """One draw. With `moments`, one for each replicate, they take the place of the draws."""
        if moments is None or self.moments == 1:
            chosen: dict[str, Any] = {k: v[:, [index]] for k, v in self.parameters.items()}
        else:
            chosen = {k: v[moments, index][None] for k, v in self.parameters.items()}
        return replace(self, **chosen)

    def chance(self, level: np.ndarray | float) -> np.ndarray:
        """P(Y > level) at each moment, for a level that broadcasts against (draws, sites)."""
        excess = level - self.threshold
        chance = (1 - self.prob_below) * pareto_sf(np.maximum(excess, 0) / self.scale, self.shape)
        below = excess < 0
        if below.any():
            stations = np.broadcast_to(self.station, below.shape)[below]
            deficit, rank = (excess / self.unit)[below], np.zeros(len(stations), int)
            for stride in 2 ** np.arange(int(np.log2(_BULK)), -1, -1):  # bisection, row by row
                trial = np.minimum(rank + stride, _BULK)
                rank = np.where(self.bulk[stations, trial - 1] <= deficit, trial, rank)
            chance[below] = 1 - np.broadcast_to(self.prob_below, below.shape)[below] * rank / _BULK
        return chance

    def value(self, log_chance: np.ndarray | float) -> np.ndarray:
        """The reading that is exceeded with this log chance, at each moment."""
        depth = np.log1p(-self.prob_below) - log_chance
        excess = self.scale * depth * special.exprel(self.shape * depth)
        below = depth < 0
        if below.any():
            share = -np.expm1(log_chance) / self.prob_below
            rank = np.clip(share * _BULK, 0, _BULK - 1).astype(int)
            excess = np.where(below, self.unit * self.bulk[self.station, rank], excess)
        return np.maximum(self.threshold + excess, self.floor)

    def level(self, chance: float) -> np.ndarray:
        """(draws, sites): the reading that is exceeded with this chance, over all the moments."""
        each = self.value(np.log(chance))
        low, high = each.min(axis=0), each.max(axis=0)
        for _ in range(18 if len(each) > 1 else 0):
            middle = (low + high) / 2
            higher = self.chance(middle).mean(axis=0) > chance
            low, high = np.where(higher, middle, low), np.where(higher, high, middle)
        return (low + high) / 2

    def note_bulk(self, level: np.ndarray | float, notes: Notes, places: str = "stations") -> None:
        below = (level < self.threshold).any(axis=0).mean(axis=0) > 0.5
        if below.any():
            source = "station's own" if places == "stations" else "nearest station's"
            notes.warn(
                f"A level lies below the threshold at {below.sum()} of {below.size} {places}. "
                f"The model was not fitted there, and the {source} record stands in for it."
            )


def _bulk(fit: "Fit", proportional: bool) -> np.ndarray:
    threshold = np.asarray(fit.peaks.threshold)
    deficits = (fit.network.values - threshold) / (
        np.maximum(threshold, 1e-300) if proportional else 1
    )
    censored = np.asarray(fit.peaks.kind) == CENSORED
    ordered = np.sort(np.where(censored, deficits, np.inf), axis=0)
    rank = ((np.arange(_BULK)[:, None] + 0.5) / _BULK * censored.sum(axis=0)).astype(int)
    return np.minimum(np.take_along_axis(ordered, rank, axis=0), 0.0).T


def _moments(fit: "Fit", at: Any, notes: Notes) -> list[Any]:
    """`at` itself; or, if the margins follow the season and `at` names no day, a year's worth."""
    record = fit.peaks.margins
    covariates = record.covariates_at(at)
    whole_year = (
        at is None
        or (isinstance(at, numbers.Real) and float(at).is_integer())
        or (isinstance(at, str) and len(at.strip()) == 4)
        or (isinstance(at, Mapping) and not set(at) & set(SEASON))
    )
    if at is None and set(record.time_covariates) - set(SEASON):
        notes.add("The covariates in time are at their means over the record; `at` moves them.")
    if at is not None and not changes_in_time(fit):
        notes.warn("The margins of this fit do not change in time, so the date has no effect.")
    for name in set(record.time_covariates) - set(SEASON):
        series = record.covariates[name]
        if (
            abs(covariates[name] - np.clip(covariates[name], series.min(), series.max()))
            > series.std()
        ):
            notes.warn(
                f"{name} = {covariates[name]:.5g} is far outside the record's {series.min():.5g} "
                f"to {series.max():.5g}. The answer assumes that the fitted trend goes on."
            )
    if not (whole_year and set(record.time_covariates) & set(SEASON)):
        return [at]
    notes.add("The margins follow the season, so chances are averaged over the year.")
    angles = np.arctan2(*(record.covariates[name][:, 0] for name in SEASON))
    angles = np.quantile(angles, (np.arange(_SEASONS) + 0.5) / _SEASONS, method="nearest")
    return [covariates | dict(zip(SEASON, (np.sin(a), np.cos(a)), strict=True)) for a in angles]


def _stacked(fit: "Fit", moments: list[Any]) -> LocalMargins:
    threshold, scale, shape, prob_below = np.moveaxis(np.array(moments, float), 1, 0)
    lowest = np.nanmin(fit.network.values)
    floor, zeros = 0.0 if lowest >= 0 else -np.inf, bool(lowest == 0)
    stations = np.arange(threshold.shape[-1])
    return LocalMargins(
        threshold, scale, shape, prob_below, _bulk(fit, zeros), stations, floor, zeros
    )


def changes_in_time(fit: "Fit") -> bool:
    """Whether the margins may differ between replicates, as a user's own margin may."""
    own = fit.record["model"] is None and fit.record["margins"] == "joint"
    return own or bool(fit.peaks.margins.time_covariates)


def margins_in_replicates(fit: "Fit", draws: "Draws", rows: Iterable[int]) -> LocalMargins:
    return _stacked(fit, [fit._posterior.margins(draws, replicate=int(row)) for row in rows])


def margins_over_record(fit: "Fit", draws: "Draws") -> LocalMargins:
    """At moments spread over the record, by a stride that no season is in step with."""
    count = _RECORD_MOMENTS if changes_in_time(fit) else 1
    shares = (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1
    return margins_in_replicates(fit, draws, (shares * len(fit.network.times)).astype(int))


def station_margins(
    fit: "Fit", draws: "Draws", notes: Notes, at: Any = None, versus: Any = None
) -> list[LocalMargins]:
    """The stations' margins at `at` and, if it is given, at `versus`."""
    if versus is not None and not changes_in_time(fit):
        raise InputError(_NO_CHANGE)
    dates = [at] if versus is None else [at, versus]
    found = [
        _stacked(
            fit, [fit._posterior.margins(draws, at=moment) for moment in _moments(fit, date, notes)]
        )
        for date in dates
    ]
    if versus is not None and not fit.peaks.margins.time_covariates:
        pairs = zip(*(margins.parameters.values() for margins in found), strict=True)
        if all(np.array_equal(*pair) for pair in pairs):
            raise InputError(_NO_CHANGE)
    return found
