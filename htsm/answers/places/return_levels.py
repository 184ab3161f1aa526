"""Return levels at stations and between them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from htsm.answers import arguments
from htsm.answers.places.margins import interpolate
from htsm.answers.places.places import resolve_places
from htsm.answers.question import Question, chances, note_extrapolation, resolve_per_year
from htsm.answers.summaries import summarise
from htsm.answers.threads import on_one_thread
from htsm.margins.prediction.margin import Margin
from htsm.results.fit import Fit
from htsm.results.verdict import Topic

PERIOD_ATTRIBUTES = {"long_name": "return period", "units": "year"}
LONG_NAMES = {
    "return_level": "return level",
    "change": "change in the return level",
    "ratio": "times likelier to pass the earlier return level",
}
_CHUNK = 500


def _quantities(dates: Sequence[Margin], chance: float) -> dict[str, np.ndarray]:
    """Each (draws, sites)."""
    found = {"return_level": dates[0].return_level(chance)}
    if len(dates) > 1:
        then = dates[1].return_level(chance)
        found["change"] = found["return_level"] - then
        found["ratio"] = dates[0].sf(then).mean(axis=0) / chance
    return found


@on_one_thread
def return_levels(
    fit: Fit,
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

    Under `margin_law="gev"` it is the 1 - 1 / period quantile of the year's maximum.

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
    question = Question(fit, interval, seed, at, versus, rests_on=Topic.MARGINS)
    where = resolve_places(fit.network, places)
    periods = arguments.numbers(periods, "periods", 0)
    per_year = resolve_per_year(per_year, question)
    wanted = chances(periods, per_year, question.law)
    note_extrapolation(periods.max(), per_year, question)
    found = interpolate(question, question.dated_draws(draws), where, covariates, question.rng)

    columns: dict[tuple[str, str], np.ndarray] = {}
    for start in range(0, len(where), _CHUNK):
        part = slice(start, start + _CHUNK)
        local = found.draws.select(part).margins
        for row, chance in enumerate(wanted):
            for name, samples in _quantities(local, chance).items():
                for key, values in summarise(samples, question.interval, name).items():
                    blank = np.empty((len(periods), len(where)))
                    columns.setdefault((name, key), blank)[row, part] = values
    kind = "stations" if where.on_station.all() else "places"
    if question.law != "gev":
        question.note_bulk(found.draws.margins[0], columns["return_level", "return_level"][0], kind)

    errors = [found.error(lambda m, chance=chance: m.return_level(chance)) for chance in wanted]  # type: ignore[misc]
    for period, error in zip(periods, errors, strict=True):
        found.state_error(error, f"the {period:g}-year level", question)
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
    return xr.Dataset(variables, coords, question.attributes(per_year=per_year))
