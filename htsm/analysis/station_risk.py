"""The risk that several stations exceed at once, beside how often the record saw it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from htsm.analysis import arguments, extents
from htsm.analysis.local_margins import LocalMargins, station_margins
from htsm.analysis.notes import Notes
from htsm.analysis.process import processes
from htsm.analysis.rare_events import SMALLEST_CHANCE
from htsm.analysis.summaries import check_interval, ratio
from htsm.errors import InputError

if TYPE_CHECKING:
    from htsm.inference.result import Fit


def _levels(
    dates: list[LocalMargins],
    ids: list[str],
    level: Any,
    period: Any,
    per_year: float,
    notes: Notes,
) -> np.ndarray:
    """(draws, sites)."""
    if period is None:
        levels = np.broadcast_to(extents.given_levels(level, ids), dates[0].threshold.shape[1:])
    else:
        period = arguments.number(period, "the period", 0)
        levels = extents.period_levels(dates, period, per_year, notes)
    for date in dates:
        date.note_bulk(levels, notes)
    return levels


def joint_risk(
    fit: "Fit",
    sites: Iterable[str] | None = None,
    *,
    level: Any = None,
    period: float | None = None,
    k: Any = None,
    per_year: float | None = None,
    at: Any = None,
    versus: Any = None,
    interval: float = 0.95,
    fields: int = 100_000,
    draws: int = 100,
    seed: int = 0,
) -> pd.DataFrame:
    """The chance that at least k of these stations exceed in the same replicate.

    Args:
        sites: station ids; by default all.
        level: one for all the stations, or a mapping from their ids.
        period: instead, each station's own return level for this many years.
        k: one or more counts; by default every one.
        per_year, at, versus: as in `return_levels`.
        fields: how many to simulate, shared among `draws` posterior draws.

    Returns:
        By `k`: the posterior mean `chance` and its `return_period` in years, with `_lower` and
        `_upper`. With `versus`, `chance_versus` and the `ratio` to it. Of the record's
        `replicates`, `observed` saw the event, and in `undecided` it hangs on missing readings.
    """
    notes, interval, rng = Notes(fit), check_interval(interval), arguments.generator(seed)
    columns = arguments.station_columns(fit.network, sites)
    counts = np.arange(1, len(columns) + 1)
    if k is not None:
        counts = np.unique([arguments.count(one, "k") for one in np.ravel(k).tolist() or [k]])
    if counts[-1] > len(columns):
        raise InputError(f"k is {counts[-1]}, of {len(columns)} stations. Give a smaller k.")
    fields = arguments.count(fields, "the number of fields")
    per_year = extents.year_length(level, period, per_year, notes)
    posterior = fit._posterior.draws(arguments.count(draws, "draws"))
    dates = [date.sites(columns) for date in station_margins(fit, posterior, notes, at, versus)]
    levels = _levels(
        dates, list(fit.network.stations.index[columns]), level, period, per_year, notes
    )

    coordinates, ones = fit.peaks.sites.coordinates[columns], np.ones(len(columns))
    each = processes(posterior)
    reached = extents.reach(each, coordinates, dates, [levels], ones, counts, fields, rng)
    extents.note_rough(reached, notes)
    found = extents.risk_columns(reached.chance[0], reached.error[0], per_year, interval)
    table = pd.DataFrame(found, index=pd.Index(counts, name="k"))

    values = fit.network.values[:, columns]
    values = values[~np.isnan(values).all(axis=1)]
    above = (values > np.median(levels, axis=0)).sum(axis=1)[:, None]
    missing = np.isnan(values).sum(axis=1)[:, None]
    table["observed"] = (above >= counts).sum(axis=0)
    table["undecided"] = ((above < counts) & (above + missing >= counts)).sum(axis=0)
    table["replicates"] = len(values)
    facts = {"interval": interval, "per_year": per_year, "period": period, "sites": len(columns)}
    table.attrs = {**notes.attributes(at=at, versus=versus, **facts)}
    return table


def conditional_risk(
    fit: "Fit",
    sites: str | Iterable[str],
    given: str,
    *,
    level: Any = None,
    period: float | None = None,
    per_year: float | None = None,
    at: Any = None,
    versus: Any = None,
    interval: float = 0.95,
    fields: int = 400_000,
    draws: int = 100,
    seed: int = 0,
) -> pd.DataFrame:
    """The chance that each of `sites` exceeds, in a replicate in which station `given` does.

    The other arguments are those of `joint_risk`.

    Returns:
        By `station`: the posterior mean `chance`, and the `return_period` in years of both
        exceeding, with `_lower` and `_upper`. With `versus`, `chance_versus` and the `ratio` to
        it. In `replicates` of the record, `given` exceeded and the station reported; in
        `observed` of them it exceeded too.
    """
    notes, interval, rng = Notes(fit), check_interval(interval), arguments.generator(seed)
    first = arguments.station_columns(fit.network, [given])
    others = arguments.station_columns(fit.network, sites)
    if first[0] in others:
        raise InputError(f"Station {given!r} is the condition. Name other stations to ask about.")
    columns, fields = np.append(first, others), arguments.count(fields, "the number of fields")
    ids = list(fit.network.stations.index[columns])
    per_year = extents.year_length(level, period, per_year, notes)
    posterior = fit._posterior.draws(arguments.count(draws, "draws"))
    dates = [date.sites(columns) for date in station_margins(fit, posterior, notes, at, versus)]
    levels = _levels(dates, ids, level, period, per_year, notes)
    alone = np.array([date.chance(levels)[..., :1].mean(axis=0) for date in dates])
    if not (alone[0] >= SMALLEST_CHANCE).any():
        raise InputError(
            f"Under this fit, station {given!r} never exceeds {np.median(levels[:, 0]):g}. "
            "Give a lower level."
        )
    alone = np.where(alone < SMALLEST_CHANCE, np.nan, alone)

    each, pairs = processes(posterior), []
    for other in range(1, len(columns)):
        pair = [0, other]
        local, two = [date.sites(pair) for date in dates], np.array([2])
        coordinates = fit.peaks.sites.coordinates[columns[pair]]
        pairs.append(
            extents.reach(each, coordinates, local, [levels[:, pair]], np.ones(2), two, fields, rng)
        )
    both = extents.Reached(*(np.concatenate(part, axis=-1) for part in zip(*pairs, strict=True)))
    extents.note_rough(both, notes)
    chance = np.minimum(both.chance[0] / alone, 1)
    found = extents.risk_columns(chance, both.error[0], None, interval)
    together = extents.risk_columns(both.chance[0], both.error[0], per_year, interval)
    found |= {name: values for name, values in together.items() if name.startswith("return_")}
    scaled = found.pop("simulation_error") * ratio(found["chance"], together["chance"])
    found["simulation_error"] = np.where(both.error[0, 0] == 0, 0.0, scaled)
    table = pd.DataFrame(found, index=pd.Index(ids[1:], name="station"))

    values = fit.network.values[:, columns]
    above = values > np.median(levels, axis=0)
    table["observed"] = (above[:, 1:] & above[:, :1]).sum(axis=0)
    table["replicates"] = (~np.isnan(values[:, 1:]) & above[:, :1]).sum(axis=0)
    facts = {"interval": interval, "per_year": per_year, "period": period, "given": ids[0]}
    table.attrs = {**notes.attributes(at=at, versus=versus, **facts)}
    return table
