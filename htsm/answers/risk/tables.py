"""The risk that several stations, or a share of a region, exceed at once."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from htsm.answers import arguments
from htsm.answers.places import grids
from htsm.answers.places.margins import at_stations, interpolate
from htsm.answers.places.places import resolve_places
from htsm.answers.question import Question
from htsm.answers.risk import extents
from htsm.answers.risk.noise import Reached
from htsm.answers.risk.rare_events import SMALLEST_CHANCE
from htsm.answers.threads import on_one_thread
from htsm.console import progress
from htsm.errors import InputError
from htsm.results.fit import Fit
from htsm.results.verdict import Topic


@on_one_thread
def joint_risk(
    fit: Fit,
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
    draws: int = 200,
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
        By `k`: the median `chance` and its `return_period` in years, with `_lower` and
        `_upper`. With `versus`, `chance_versus` and the `ratio` to it. Of the record's
        `replicates`, `observed` saw the event, and in `undecided` it hangs on missing readings.
    """
    question = Question(fit, interval, seed, at, versus, rests_on=Topic.MARGINS)
    columns = arguments.station_columns(fit.network, sites)
    if len(columns) > 1:
        question.rest_on(Topic.DEPENDENCE)
    counts = np.arange(1, len(columns) + 1)
    if k is not None:
        counts = np.unique([arguments.count(one, "k") for one in np.ravel(k).tolist() or [k]])
    if counts[-1] > len(columns):
        raise InputError(f"k is {counts[-1]}, of {len(columns)} stations. Give a smaller k.")
    fields = arguments.fields(fields, len(columns))
    per_year = extents.year_length(level, period, per_year, question)
    posterior = at_stations(question, question.dated_draws(draws), columns)
    ids = list(fit.network.stations.index[columns])
    levels = extents.levels_at(posterior.margins, ids, level, period, per_year, question)

    ones = np.ones(len(columns))
    reached = extents.chances_of(posterior, [levels], ones, counts, fields, question.rng)
    extents.note_rough(reached, question)
    periods = extents.return_periods(reached.chance[0, 0], per_year, question)
    found = extents.risk_columns(reached.chance[0], reached.error[0], periods, question)
    table = pd.DataFrame(found, index=pd.Index(counts, name="k"))

    values = fit.network.values[:, columns]
    values = values[~np.isnan(values).all(axis=1)]
    counted = extents.counted_levels(levels, columns, period, per_year, question)
    above = (values > counted).sum(axis=1)[:, None]
    missing = np.isnan(values).sum(axis=1)[:, None]
    table["observed"] = (above >= counts).sum(axis=0)
    table["undecided"] = ((above < counts) & (above + missing >= counts)).sum(axis=0)
    table["replicates"] = len(values)
    facts = {"per_year": per_year, "period": period, "sites": len(columns)}
    table.attrs = question.attributes(**facts)
    return table


@on_one_thread
def conditional_risk(
    fit: Fit,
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
    draws: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """The chance that each of `sites` exceeds, in a replicate in which station `given` does.

    The other arguments are those of `joint_risk`.

    Returns:
        By `station`: the median `chance`, and the `return_period` in years of both
        exceeding, with `_lower` and `_upper`. With `versus`, `chance_versus` and the `ratio` to
        it. In `replicates` of the record, `given` exceeded and the station reported; in
        `observed` of them it exceeded too.
    """
    question = Question(fit, interval, seed, at, versus)
    first = arguments.station_columns(fit.network, [given])
    others = arguments.station_columns(fit.network, sites)
    if first[0] in others:
        raise InputError(f"Station {given!r} is the condition. Name other stations to ask about.")
    columns, fields = np.append(first, others), arguments.fields(fields, 2 * len(others))
    ids = list(fit.network.stations.index[columns])
    per_year = extents.year_length(level, period, per_year, question)
    posterior = at_stations(question, question.dated_draws(draws), columns)
    levels = extents.levels_at(posterior.margins, ids, level, period, per_year, question)
    alone = np.array([date.sf(levels)[..., :1].mean(axis=0) for date in posterior.margins])
    if not (alone[0] >= SMALLEST_CHANCE).any():
        raise InputError(
            f"Under this fit, station {given!r} never exceeds {np.median(levels[:, 0]):g}. "
            "Give a lower level."
        )
    alone = np.where(alone < SMALLEST_CHANCE, np.nan, alone)

    two = np.ones(2), np.array([2]), fields, question.rng
    pairs = [
        extents.chances_of(posterior.select([0, other]), [levels[:, [0, other]]], *two)
        for other in progress(range(1, len(columns)), "Simulating pairs", logged=True)
    ]
    both = Reached(*(np.concatenate(part, axis=-1)[0] for part in zip(*pairs, strict=True)))
    extents.note_rough(both, question)
    chance = both.chance / np.tile(alone, (1, both.chance.shape[1] // len(posterior), 1))
    periods = extents.return_periods(both.chance[0], per_year, question)
    error = both.error / np.nanmedian(alone[0])
    found = extents.risk_columns(chance, error, periods, question)
    table = pd.DataFrame(found, index=pd.Index(ids[1:], name="station"))

    values = fit.network.values[:, columns]
    above = values > extents.counted_levels(levels, columns, period, per_year, question)
    table["observed"] = (above[:, 1:] & above[:, :1]).sum(axis=0)
    table["replicates"] = (~np.isnan(values[:, 1:]) & above[:, :1]).sum(axis=0)
    facts = {"per_year": per_year, "period": period, "given": ids[0]}
    table.attrs = question.attributes(**facts)
    return table


SHARES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9)


@on_one_thread
def area_risk(
    fit: Fit,
    grid: xr.Dataset | None = None,
    *,
    level: Any = None,
    period: Any = None,
    shares: Any = SHARES,
    per_year: float | None = None,
    covariates: Iterable[str] | None = None,
    at: Any = None,
    versus: Any = None,
    interval: float = 0.95,
    fields: int = 40_000,
    draws: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """The chance that at least a given area is above a level in the same replicate.

    Args:
        grid: the region, from `grid`; by default the stations' hull.
        level: one or more, in the data's units.
        period: instead, one or more numbers of years, for each cell's own return level.
        shares: of the region's area, above 0 and at most 1.
        per_year, covariates, at, versus: as in `return_levels`.
        fields: how many to simulate, shared among `draws` posterior draws.

    Returns:
        By `level` (or `period`) and `share`: the `area`, the median `chance` of at
        least that, and its `return_period` in years, with `_lower` and `_upper`. With `versus`,
        `chance_versus` and the `ratio` to it.
    """
    question = Question(fit, interval, seed, at, versus)
    if not isinstance(grid, xr.Dataset | None):
        raise InputError("An area needs cells, not points. Give a grid from htsm.answers.grid.")
    where = resolve_places(fit.network, grids.grid(fit) if grid is None else grid)
    shares = arguments.numbers(shares, "shares of the area", 0)
    if shares[-1] > 1:
        raise InputError(f"Cannot use {shares[-1]:g} as a share of the area. Give at most 1.")
    fields = arguments.fields(fields, len(where))
    per_year = extents.year_length(level, period, per_year, question)
    name = "level" if period is None else "period"
    given, least = (level, -np.inf) if period is None else (period, 0)
    asked = arguments.numbers(given, f"{name}s", least)
    posterior = question.dated_draws(draws, len(where))
    found = interpolate(question, posterior, where, covariates, question.rng)
    dates = found.draws.margins
    if period is None:
        found.state_threshold_error(question)
        levels = [np.full(dates[0].threshold.shape[1:], value) for value in asked]
    else:
        levels = [extents.period_levels(dates, value, per_year, question) for value in asked]
    extents.note_levels(dates, levels, question, "cells")

    areas = where.table["area"].to_numpy(float)
    wanted = shares * areas.sum()
    reached = extents.chances_of(found.draws, levels, areas, wanted, fields, question.rng)
    extents.note_rough(reached, question)
    parts = []
    for chance, error in zip(reached.chance, reached.error, strict=True):
        periods = extents.return_periods(chance[0], per_year, question)
        columns = {"area": wanted} | extents.risk_columns(chance, error, periods, question)
        parts.append(pd.DataFrame(columns, index=pd.Index(shares, name="share")))
    table = pd.concat(parts, keys=asked, names=[name])
    facts = {"total_area": areas.sum(), "area_units": "km²" if fit.network.geographic else ""}
    table.attrs = question.attributes(per_year=per_year, **facts)
    return table
