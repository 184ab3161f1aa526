"""Running totals, as from a gauge's counter or a forecast, and the amounts between them."""

import numpy as np

from htsm.data.time.calendars import DAY
from htsm.data.time.steps import commonest, gaps, own_steps, usual_step
from htsm.data.units import without_noise

_NOISE = 1e-4  # of the largest total: packing lets a total seem to fall by less


def _changes(ticks: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sign of each change since the step before, and its time of day."""
    change = np.diff(column)
    known = ~np.isnan(change) & (gaps(ticks) == usual_step(ticks))
    noise = _NOISE * np.nanmax(np.abs(column), initial=0.0)
    return (np.sign(change) * (np.abs(change) > noise))[known], ticks[1:][known] % DAY


def _daily_restart(signs: np.ndarray, clocks: np.ndarray, fewest: int) -> int | None:
    """The time of day at which alone the values fall."""
    falls = clocks[signs < 0]
    if len(falls) < fewest or (signs > 0).sum() < 2 * len(falls) or not np.ptp(clocks):
        return None
    clock, share = commonest(falls)
    return clock if share >= 0.95 else None


def _pooled(ticks: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over some stations, which is enough to tell the kind of the values."""
    some = values.T[:: values.shape[1] // 20 + 1]
    signs, clocks = zip(*(_changes(ticks, column) for column in some), strict=True)
    return np.concatenate(signs), np.concatenate(clocks)


def restart_after_midnight(ticks: np.ndarray, values: np.ndarray) -> int | None:
    """For totals since midnight, as in ERA5-Land: the time of day of the first."""
    signs, clocks = _pooled(ticks, values)
    first = usual_step(ticks)
    later = signs[clocks != first]
    return first if (later > 0).sum() >= 3 + 100 * (later < 0).sum() else None


def look_accumulated(ticks: np.ndarray, values: np.ndarray) -> bool:
    signs, clocks = _pooled(ticks, values)
    rises, falls = (signs > 0).sum(), (signs < 0).sum()
    counter = rises >= 10 + 20 * falls and (signs == 0).mean() >= 0.2
    return bool(counter) or _daily_restart(signs, clocks, 3) is not None


def amounts(ticks: np.ndarray, totals: np.ndarray, restart: int | None = None) -> np.ndarray:
    """What each total adds to the one a step before; missing after a gap or an unforeseen fall."""
    found, usual = np.full(totals.shape, np.nan), usual_step(ticks)
    shared = restart or _daily_restart(*_pooled(ticks, totals), 1)
    for site, column in enumerate(totals.T):
        rows = np.flatnonzero(~np.isnan(column))
        if not len(rows):
            continue
        own, column = ticks[rows], column[rows]
        change = np.diff(column, prepend=np.nan)
        if usual <= DAY:
            change[1:][gaps(own) > own_steps(-own[::-1], usual)[::-1][1:]] = np.nan
        else:
            change[1:][gaps(own) > 1.5 * usual] = np.nan
        change[change < -_NOISE * np.abs(column).max()] = np.nan
        clock = restart or _daily_restart(*_changes(own, column), 2)
        clock = shared if clock is None else clock
        found[rows, site] = np.where(own % DAY == clock, column, np.maximum(change, 0))
    return without_noise(found, np.nanmax(np.abs(totals), initial=0.0))
