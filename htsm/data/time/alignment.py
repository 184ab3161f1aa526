"""Stamps that stand for one interval become one replicate."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from htsm.data.time.calendars import DAY, HOUR, MINUTE, MONTHS, Timeline, first_days
from htsm.data.time.steps import commonest, duration, gaps, own_steps, usual_step
from htsm.errors import InputError
from htsm.wording import listing, option, when

Restamped = tuple[np.ndarray, np.ndarray, str]  # the new ticks, their values, and a note
_ENOUGH = 10  # readings, to show how a station is read
_USUAL_FIRSTS = 0, 9  # the months that begin a year and a water year, counted from January


def _stamps(ticks: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """Of each station's readings; and last, of the times at which there is none."""
    present = np.ascontiguousarray(~np.isnan(values.T))
    return [ticks[row] for row in present] + [ticks[~present.any(axis=0)]]


def _restamped(values: np.ndarray, stamps: Sequence[np.ndarray], note: str) -> Restamped:
    ticks = np.sort(pd.unique(np.concatenate(stamps)))
    moved = np.full((len(ticks), values.shape[1]), np.nan)
    for site, column in enumerate(values.T):
        moved[np.searchsorted(ticks, stamps[site]), site] = column[~np.isnan(column)]
    return ticks, moved, note


def _distinct(stamps: Sequence[np.ndarray]) -> bool:
    return all((np.diff(own) > 0).all() for own in stamps[:-1])


def to_starts(ticks: np.ndarray, values: np.ndarray, span: int, calendar: str) -> Restamped:
    """From stamps at the end of intervals that last `span`, or else each station's own step."""
    note = "Each stamp ends its interval, so each reading is dated by that interval's start."
    if (usual := span or usual_step(ticks)) >= 28 * DAY:
        ending = Timeline(ticks + DAY, calendar).months  # as the last day, or as the next first
        months = ending - round(usual / (30.4 * DAY))
        return first_days(months, calendar) * DAY, values, note
    if not span and usual < DAY:
        *stations, empty = _stamps(ticks, values)
        stamps = [own - own_steps(-own[::-1], usual)[::-1] for own in stations] + [empty - usual]
        if _distinct(stamps):
            return _restamped(values, stamps, note)
    return ticks - usual, values, note


def _dates(own: np.ndarray) -> np.ndarray:
    """Stamps that wander across midnight, as a clock change makes them, go to the nearest one."""
    between, days = np.diff(own), own // DAY
    whole = (between + DAY // 2) // DAY
    crossing = (np.abs(between - whole * DAY) <= 3 * HOUR) & (whole != np.diff(days)) & (whole > 0)
    return (days + (crossing.any() & (own % DAY >= 21 * HOUR))) * DAY


def _by_period(
    time: Timeline, values: np.ndarray, months: np.ndarray, name: str
) -> Restamped | None:
    """`months` are those in which each time's period begins."""
    starts = first_days(months, time.calendar) * DAY
    stamps = _stamps(starts, values)
    if (np.diff(starts) > 0).all() or not _distinct(stamps):
        return None
    note = f"Stations date their readings differently. Each {name} is one replicate."
    return _restamped(values, stamps, note)


def _by_year(time: Timeline, values: np.ndarray, ids: list[str]) -> Restamped | None:
    """Yearly peaks, each dated by its own day. In their year, no station has two."""
    sites, rows = np.nonzero(~np.isnan(values.T))
    years = (time.months - np.arange(12)[:, None]) // 12  # as they begin in each month
    twice = (np.diff(years[:, rows]) == 0) & (np.diff(sites) == 0)
    # A year that begins within the season splits it, and so makes one replicate more.
    scores = [(own.sum(), len(set(year[rows]))) for own, year in zip(twice, years, strict=True)]
    fitting = [month for month in (*_USUAL_FIRSTS, *range(12)) if scores[month] == min(scores)]
    first = fitting[0]
    name = f"water year (from 1 {MONTHS[first]})" if first else "year"
    # Many years with two are peaks over a threshold, and dates that stations share are events.
    if twice[first].mean() > 0.05 or (twice[0].any() and np.isnan(values).mean() < 0.25):
        return None
    if twice[first].any():
        k = twice[first].argmax()
        doubt = f"station {ids[sites[k]]} has two by {when(time.labels()[rows[k + 1]])} in a {name}"
    elif first not in _USUAL_FIRSTS and np.ptp(np.diff(years[fitting]), axis=0).any():
        doubt = "their dates do not show when the year begins"
    else:
        return _by_period(time, values, 12 * years[first] + first, name)
    raise InputError(
        f"These look like yearly peaks, but {doubt}. Keep one a year, give its year in a column, "
        f"and name that with {option('time_column')}."
    )


def _by_day(
    time: Timeline, values: np.ndarray, stamps: list[np.ndarray], daily: list[int], ids: list[str]
) -> Restamped | None:
    moved, clocks, twice = list(stamps), set(), None
    for site in daily:
        dates = _dates(stamps[site])
        repeated = np.append(False, np.diff(dates) <= 0)
        if not repeated.any():
            moved[site] = dates
        elif len(dates) < _ENOUGH or (repeated[1:] & repeated[:-1]).any():
            continue  # it is read more often in some years
        else:
            twice = ids[site], Timeline(dates[repeated], time.calendar).labels()[0]
        clocks |= set(pd.unique(stamps[site][~repeated & ~np.roll(repeated, -1)] % DAY))
    if len(clocks) < 2:
        return None
    if twice:
        raise InputError(
            f"Station {twice[0]} is read daily, but has two readings on {when(twice[1])}. Remove "
            "one, so that readings taken at different hours can be matched by their date."
        )
    if len(daily) == sum(map(np.any, ~np.isnan(values.T))):
        later = any((moved[site] > stamps[site]).any() for site in daily)
        moved[-1] = (stamps[-1] + 3 * HOUR * later) // DAY * DAY
    hours = dict.fromkeys(f"{c // HOUR:02}:{c // MINUTE % 60:02}" for c in sorted(clocks))
    note = (
        f"Daily readings are taken at different hours ({listing(hours, 4)}). Those of one date "
        "are one replicate."
    )
    return _restamped(values, moved, note)


def _by_step(ticks: np.ndarray, values: np.ndarray, stamps: list[np.ndarray]) -> Restamped | None:
    """Stations with one step, such as an hour, but not the same minute within it."""
    found = [commonest(gaps(own)) for own in stamps[:-1] if len(own) >= _ENOUGH]
    steps = {step for step, share in found if share >= 0.5}
    if len(steps) != 1 or DAY % (step := steps.pop()) or step >= DAY:
        return None
    phases = np.unique(ticks % step)
    if len(phases) == 1:
        return None
    phase = 0 if np.minimum(phases, step - phases).min() < MINUTE else commonest(ticks % step)[0]
    moved = [(own - phase + (step - 1) // 2) // step * step + phase for own in stamps]
    note = (
        f"Readings are {duration(step)} apart, but not all at the same moments. Each goes to the "
        "nearest shared time."
    )
    return _restamped(values, moved, note) if _distinct(moved) else None


def aligned(timeline: Timeline, values: np.ndarray, ids: list[str]) -> Restamped | None:
    """None where the stamps, which are sorted, already agree."""
    ticks = timeline.ticks
    in_a_row = (np.diff(ticks) == DAY) & ~(np.isnan(values[1:]) | np.isnan(values[:-1])).all(axis=1)
    if len(ticks) < 2 or (np.ptp(ticks % DAY) == 0 and in_a_row.sum() >= _ENOUGH):
        return None
    stamps = _stamps(ticks, values)
    read = [site for site, own in enumerate(stamps[:-1]) if len(own)]
    typical = {s: np.median(gaps(stamps[s])) / DAY for s in read if len(stamps[s]) > 1}
    if not typical:
        return None
    shortest = min(typical.values())
    if 24 <= shortest <= 38 and (found := _by_period(timeline, values, timeline.months, "month")):
        return found
    if 270 <= np.median([*typical.values()]) <= 460 and (found := _by_year(timeline, values, ids)):
        return found
    if shortest >= 1:
        needed = shortest == 1 or (np.diff(timeline.days) == 0).any()
        return _by_day(timeline, values, stamps, read, ids) if needed else None
    daily = [site for site in typical if typical[site] == 1 and len(stamps[site]) >= _ENOUGH]
    if daily:
        return _by_day(timeline, values, stamps, daily, ids)
    return _by_step(ticks, values, stamps)
