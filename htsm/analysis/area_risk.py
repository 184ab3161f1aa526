"""The distribution of the area above a level."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from htsm.analysis import arguments, extents, grids
from htsm.analysis.interpolation import interpolate
from htsm.analysis.local_margins import station_margins
from htsm.analysis.notes import Notes
from htsm.analysis.places import resolve_places
from htsm.analysis.process import processes
from htsm.analysis.summaries import check_interval
from htsm.errors import InputError

if TYPE_CHECKING:
    from htsm.inference.result import Fit

SHARES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9)


def area_risk(
    fit: "Fit",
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
    fields: int = 8_000,
    draws: int = 40,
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
        By `level` (or `period`) and `share`: the `area`, the posterior mean `chance` of at
        least that, and its `return_period` in years, with `_lower` and `_upper`. With `versus`,
        `chance_versus` and the `ratio` to it.
    """
    notes, interval, rng = Notes(fit), check_interval(interval), arguments.generator(seed)
    if not isinstance(grid, xr.Dataset | None):
        raise InputError("An area needs cells, not points. Give a grid from htsm.answers.grid.")
    where = resolve_places(fit.network, grids.grid(fit) if grid is None else grid)
    shares = arguments.numbers(shares, "shares of the area", 0)
    if shares[-1] > 1:
        raise InputError(f"Cannot use {shares[-1]:g} as a share of the area. Give at most 1.")
    fields = arguments.count(fields, "the number of fields")
    per_year = extents.year_length(level, period, per_year, notes)
    name = "level" if period is None else "period"
    asked = (
        arguments.numbers(level, "levels")
        if period is None
        else arguments.numbers(period, "periods", 0)
    )
    posterior = fit._posterior.draws(arguments.count(draws, "draws"))
    at_stations = station_margins(fit, posterior, notes, at, versus)
    found = interpolate(fit, at_stations, where, covariates, rng, notes)
    dates = found.margins
    if period is None:
        found.state_threshold_error(notes)
        levels = [np.full(dates[0].threshold.shape[1:], value) for value in asked]
    else:
        levels = [extents.period_levels(dates, value, per_year, notes) for value in asked]
    for date in dates:
        date.note_bulk(levels[0], notes, "cells")

    areas = where.table["area"].to_numpy(float)
    wanted = shares * areas.sum()
    each = processes(posterior)
    reached = extents.reach(each, where.coordinates, dates, levels, areas, wanted, fields, rng)
    extents.note_rough(reached, notes)
    parts = [
        pd.DataFrame(
            {"area": wanted} | extents.risk_columns(chance, error, per_year, interval),
            index=pd.Index(shares, name="share"),
        )
        for chance, error in zip(*reached, strict=True)
    ]
    table = pd.concat(parts, keys=asked, names=[name])
    facts = {"total_area": areas.sum(), "area_units": "km²" if fit.network.geographic else ""}
    table.attrs = {
        **notes.attributes(interval=interval, per_year=per_year, at=at, versus=versus, **facts)
    }
    return table
