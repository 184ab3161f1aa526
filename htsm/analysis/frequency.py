"""How many replicates make a year."""

import numpy as np
import pandas as pd

from htsm.analysis import arguments
from htsm.analysis.notes import Notes
from htsm.errors import InputError
from htsm.margins.covariates import calendar

_REMEDY = "State how many replicates make a year, with per_year (--per-year)."
_SHORTEST_OFF_SEASON = 25  # days; a shorter hole in the calendar is a gap in the record


def replicates_per_year(times: pd.Index) -> tuple[float, str]:
    """The number of replicates in a year without gaps, and how it was found.

    It is the part of the year that the record ever covers, divided by the usual step. Missing
    days and missing years do not lower it.
    """
    if not isinstance(times, pd.DatetimeIndex):
        if "year" in calendar(times):
            return 1.0, "the times are years"
        raise InputError(f"The times are not dates, so a return period has no unit. {_REMEDY}")
    times = times.tz_localize(None).sort_values()
    steps = np.asarray((times[1:] - times[:-1]) / pd.Timedelta(days=1))
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) else np.nan
    regular = np.abs(steps - usual) <= 0.25 * usual
    if not usual > 0 or regular.mean() < 0.5:
        raise InputError(f"The dates have no regular step. {_REMEDY}")
    step = steps[regular].mean()

    day = np.unique(times.day_of_year - 1 - (times.is_leap_year & (times.day_of_year > 59)))
    holes = np.diff(day, append=day[0] + 365) - max(step, 1)
    off_season = holes[holes >= max(_SHORTEST_OFF_SEASON, step / 2)].sum()
    if not off_season:
        count = 365.25 / step
        near = abs(count - round(count)) < 0.02
        return float(round(count) if near else count), "the dates cover the whole year"
    reason = f"the dates cover a season of {365 - off_season:.0f} days, and the rest adds no risk"
    return float(max(round((365 - off_season) / step), 1)), reason


def resolve_per_year(per_year: float | None, notes: Notes) -> float:
    if per_year is not None:
        return arguments.number(per_year, "the number of replicates a year", 0)
    count, reason = replicates_per_year(notes.network.times)
    notes.add(f"A year is taken as {count:g} replicate{'s' * (count != 1)}: {reason}.")
    return count


def optional_per_year(per_year: float | None, notes: Notes) -> float:
    """For answers that stand without years: NaN where the number cannot be inferred."""
    try:
        return resolve_per_year(per_year, notes)
    except InputError as error:
        if per_year is not None:
            raise
        notes.add(str(error))
        return np.nan


def chances(periods: np.ndarray, per_year: float) -> np.ndarray:
    """The chance, in one replicate, of what happens once in each period on average."""
    if periods.min() * per_year <= 1:
        raise InputError(
            f"A return period of {periods.min():g} is no longer than one replicate, at "
            f"{per_year:g} a year. Give periods above {1 / per_year:.3g} years."
        )
    return 1 / (periods * per_year)


def note_extrapolation(period: float, per_year: float, notes: Notes) -> None:
    years = np.median((~np.isnan(notes.network.values)).sum(axis=0)) / per_year
    if period > 10 * years:
        notes.add(
            "A return period is over ten times as long as a typical station's record. Its "
            "interval assumes that the fitted tail holds that far out, and that the recorded "
            "years are typical."
        )
