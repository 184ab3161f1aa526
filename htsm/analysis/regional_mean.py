"""Return levels of the mean over stations."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from htsm.analysis import arguments
from htsm.analysis.frequency import chances, note_extrapolation, resolve_per_year
from htsm.analysis.local_margins import (
    LocalMargins,
    changes_in_time,
    margins_over_record,
    station_margins,
)
from htsm.analysis.notes import Notes
from htsm.analysis.process import Process, processes
from htsm.analysis.rare_events import weighted_replicates
from htsm.analysis.return_levels import LONG_NAMES, PERIOD_ATTRIBUTES
from htsm.analysis.summaries import check_interval, envelope, summarise, top_ranks
from htsm.console import progress
from htsm.spatial.gaussian_fields import GaussianFields

if TYPE_CHECKING:
    from htsm.inference.result import Fit

_LEAST_REPORTING = 0.8
_CHECKED_SHARE, _RECORDS = 0.1, 2000
_FEWEST_ABOVE = 10  # effective replicates beyond a level, in a typical draw


class _Law:
    """The upper tail of a weighted sample."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(-values)
        self.values, self.weights = values[order], weights[order]
        self.log_chance = np.log(np.cumsum(self.weights) - self.weights / 2)

    def level(self, chance: np.ndarray) -> np.ndarray:
        return np.interp(np.log(chance), self.log_chance, self.values)

    def chance(self, levels: np.ndarray) -> np.ndarray:
        return (self.values > levels[:, None]) @ self.weights

    def support(self, chance: float) -> float:
        """The effective number of replicates beyond the level with this chance."""
        weights = self.weights[: np.searchsorted(self.log_chance, np.log(chance)) + 1]
        return float(weights.sum() ** 2 / (weights @ weights))


def _laws(
    process: Process,
    gaussian: GaussianFields,
    dates: list[LocalMargins],
    index: int,
    rarest: float,
    count: int,
    rng: np.random.Generator,
) -> list[_Law]:
    """The law of the mean at each date, under one draw."""
    ones = np.ones(gaussian.wanted)
    ladder = np.geomspace(0.05, min(rarest, 0.005), 3)[:, None, None] * ones
    means, weights = [], []
    for batch in weighted_replicates(process, gaussian, ladder, ones, count, rng):
        log_chance, moment = process.log_sf(batch.x), rng.random(len(batch.x))
        local = [date.draw(index, (moment * date.moments).astype(int)) for date in dates]
        means.append([margins.value(log_chance)[0].mean(axis=1) for margins in local])
        weights.append(batch.weight)
    return [_Law(values, np.concatenate(weights)) for values in np.concatenate(means, axis=1)]


def _observed_means(values: np.ndarray, notes: Notes) -> np.ndarray:
    """From the largest down, in the replicates that enough stations report."""
    reporting = (~np.isnan(values)).mean(axis=1)
    used = reporting >= _LEAST_REPORTING
    if not used.any():
        notes.warn(
            f"No replicate has readings at {_LEAST_REPORTING:.0%} of these stations, so the "
            "regional mean is not checked against the record. Choose stations that overlap."
        )
    elif (reporting < 1).any():
        notes.add(
            "The observed mean is over the stations that report."
            + (
                f" It leaves out {np.sum(~used):,} of {len(used):,} replicates, in which under "
                f"{_LEAST_REPORTING:.0%} do."
            )
            * (not used.all())
        )
    return -np.sort(-np.nanmean(values[used], axis=1))


def regional_mean(
    fit: "Fit",
    periods: Any = (10, 50, 100),
    sites: Iterable[str] | None = None,
    *,
    per_year: float | None = None,
    at: Any = None,
    versus: Any = None,
    interval: float = 0.95,
    fields: int = 20_000,
    draws: int = 40,
    seed: int = 0,
) -> xr.Dataset:
    """Return levels of the plain mean over stations, checked against the observed means.

    A simulated value below the threshold takes the reading of the same rank in that station's
    record. The dependence was not fitted there, hence the check.

    Args:
        sites: station ids; by default all.
        periods, per_year, at, versus: as in `return_levels`.
        fields: how many to simulate, shared among `draws` posterior draws.

    Returns:
        The variables of `return_levels`, by `period`. By `rank` from the largest: the `observed`
        means, and those `expected` in a record as long, with a band that holds them all at once.
    """
    notes, interval, rng = Notes(fit), check_interval(interval), arguments.generator(seed)
    columns = arguments.station_columns(fit.network, sites)
    periods, per_year = arguments.numbers(periods, "periods", 0), resolve_per_year(per_year, notes)
    wanted, fields = chances(periods, per_year), arguments.count(fields, "the number of fields")
    note_extrapolation(periods.max(), per_year, notes)
    posterior = fit._posterior.draws(arguments.count(draws, "draws"))
    dates = station_margins(fit, posterior, notes, at, versus)
    recorded = len(dates) if changes_in_time(fit) else 0
    dates += [margins_over_record(fit, posterior)] if recorded else []
    dates = [date.sites(columns) for date in dates]
    observed = _observed_means(fit.network.values[:, columns], notes)
    ranks = top_ranks(len(observed), _CHECKED_SHARE)[: len(observed)]

    each, gaussian = processes(posterior), GaussianFields(fit.peaks.sites.coordinates[columns])
    rarest = min(wanted.min(), 0.1 / max(len(observed), 1))
    samples: dict[str, list[np.ndarray]] = {name: [] for name in LONG_NAMES}
    records, support = [], []
    for index, process in progress(enumerate(each), "Simulating"):
        laws = _laws(process, gaussian, dates, index, rarest, -(-fields // len(each)), rng)
        samples["return_level"].append(laws[0].level(wanted))
        support.append(laws[0].support(wanted.min()))
        if versus is not None:
            then = laws[1].level(wanted)
            samples["change"].append(laws[0].level(wanted) - then)
            samples["ratio"].append(laws[0].chance(then) / wanted)
        # The chances of the largest values in a record are order statistics of uniforms.
        gaps = np.diff([0, *ranks, len(observed) + 1])
        uniforms = rng.dirichlet(gaps, -(-_RECORDS // len(each))).cumsum(axis=1)[:, :-1]
        records.append(laws[recorded].level(uniforms))
    if np.median(support) < _FEWEST_ABOVE:
        notes.warn(
            f"Few simulated replicates pass the {periods.max():g}-year level of the mean, so it "
            "is rough and may be too low. Ask for more fields."
        )

    variables: dict[str, Any] = {
        key: ("period", values, {"long_name": LONG_NAMES[name]})
        for name, found in samples.items()
        if found
        for key, values in summarise(np.array(found), interval, name).items()
    }
    coords: dict[str, Any] = {"period": ("period", periods, PERIOD_ATTRIBUTES)}
    if len(observed):
        check = {"observed": observed[ranks - 1]} | envelope(np.concatenate(records), interval)
        variables |= {name: ("rank", values) for name, values in check.items()}
        coords |= {
            "rank": ranks,
            "observed_period": ("rank", (len(observed) + 1) / ranks / per_year),
        }
        _warn_if_outside(check, notes)
    facts = {"interval": interval, "per_year": per_year, "sites": len(columns)}
    return xr.Dataset(variables, coords, notes.attributes(at=at, versus=versus, **facts))


def _warn_if_outside(check: dict[str, np.ndarray], notes: Notes) -> None:
    for outside, side, verdict in (
        (check["observed"] > check["expected_upper"], "above", "low"),
        (check["observed"] < check["expected_lower"], "below", "high"),
    ):
        if outside.any():
            notes.warn(
                f"{outside.sum()} of the {outside.size} large observed means that were checked "
                f"lie {side} the model's band, so its levels of the mean may be too {verdict}."
            )
