"""Return levels at stations and between them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from htsm.analysis import arguments
from htsm.analysis.frequency import chances, note_extrapolation, resolve_per_year
from htsm.analysis.interpolation import interpolate
from htsm.analysis.local_margins import LocalMargins, station_margins
from htsm.analysis.notes import Notes
from htsm.analysis.places import resolve_places
from htsm.analysis.summaries import check_interval, summarise

if TYPE_CHECKING:
    from htsm.inference.result import Fit

PERIOD_ATTRIBUTES = {"long_name": "return period", "units": "year"}
LONG_NAMES = {
    "return_level": "return level",
    "change": "change in the return level",
    "ratio": "times likelier to pass the earlier return level",
}
_CHUNK = 500


def _quantities(dates: list[LocalMargins], chance: float) -> dict[str, np.ndarray]:
    """Each (draws, sites)."""
    found = {"return_level": dates[0].level(chance)}
    if len(dates) > 1:
        then = dates[1].level(chance)
        found["change"] = found["return_level"] - then
        found["ratio"] = dates[0].chance(then).mean(axis=0) / chance
    return found


def return_levels(
    fit: "Fit",
    periods: Any = (10, 50, 100),
    places: Any = None,
    *,
    per_year: float | None = None,
    covariates: Iterable[str] | None = None,
    at: Any = None,
    versus: Any = None,
    interval: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> xr.Dataset:
    """The level that a place exceeds in one replicate of each period, on average.

    Args:
        periods: in years.
        places: a table of points, a network, or a `grid`; by default the stations.
        per_year: the number of replicates in a year; by default it is read from the dates.
        covariates: station columns that the margins follow, as in `margins`.
        at: a year, a date or a dict of time covariates.
        versus: another such moment, to compare with.

    Returns:
        The median `return_level` by `period` and place, with `_lower` and `_upper`. With
        `versus`, also its `change` since then, and the `ratio`: how many times likelier that
        moment's return level is to be exceeded now.
    """
    notes, interval = Notes(fit), check_interval(interval)
    where, rng = resolve_places(fit.network, places), arguments.generator(seed)
    periods, per_year = arguments.numbers(periods, "periods", 0), resolve_per_year(per_year, notes)
    wanted = chances(periods, per_year)
    note_extrapolation(periods.max(), per_year, notes)
    dates = station_margins(
        fit, fit._posterior.draws(arguments.count(draws, "draws")), notes, at, versus
    )
    found = interpolate(fit, dates, where, covariates, rng, notes)

    columns: dict[tuple[str, str], np.ndarray] = {}
    for start in range(0, len(where), _CHUNK):
        part = slice(start, start + _CHUNK)
        local = [margins.sites(part) for margins in found.margins]
        for row, chance in enumerate(wanted):
            for name, samples in _quantities(local, chance).items():
                for key, values in summarise(samples, interval, name).items():
                    blank = np.empty((len(periods), len(where)))
                    columns.setdefault((name, key), blank)[row, part] = values
    kind = "stations" if where.on_station.all() else "places"
    found.margins[0].note_bulk(columns["return_level", "return_level"][0], notes, kind)

    errors = [found.error(lambda m, chance=chance: m.level(chance)) for chance in wanted]  # type: ignore[misc]
    for period, error in zip(periods, errors, strict=True):
        found.state_error(error, f"the {period:g}-year level", notes)
    units = fit.network.units
    variables = {
        key: where.label(
            values, "period", long_name=LONG_NAMES[name], units="1" if name == "ratio" else units
        )
        for (name, key), values in columns.items()
    }
    coords: dict[str, Any] = {"period": ("period", periods, PERIOD_ATTRIBUTES)}
    if any(errors):
        facts = {"long_name": "leave-one-out error (RMS)"} | ({"units": units} if units else {})
        coords["leave_one_out_error"] = ("period", errors, facts)
    attributes = notes.attributes(interval=interval, per_year=per_year, at=at, versus=versus)
    return xr.Dataset(variables, coords, attributes)
