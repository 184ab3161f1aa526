"""Totals of several days among daily readings, where a table's columns show them."""

import re

import numpy as np
import pandas as pd

from htsm.data.readers import numbers
from htsm.data.readers.dates import looks_like_date
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.data.readers.time_columns import row_times

_DAYS = re.compile(r"(n|num|accum\w*|period|duration)?days(accumulated)?|period|duration")
_END = re.compile(r"(date|period)?(end|to|until)(date)?")


def _by_count(
    days: np.ndarray, times: pd.Index, sites: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """A column of days is the readings' period only if the days that it spans have none."""
    held = pd.DataFrame({"site": sites, "time": times, "days": days})[~np.isnan(cells)]
    held = held.sort_values("time")
    since = held.groupby("site")["time"].diff() / pd.Timedelta(days=1)
    several = held["days"] > 1
    return days > 1 if not (since[several] < held["days"][several] - 0.5).any() else days < 0


def blank_totals(
    table: Table, times: pd.Index, sites: np.ndarray, cells: np.ndarray, settings: Settings
) -> None:
    """Make them NaN in place."""
    for j in range(len(table.header)) if isinstance(times, pd.DatetimeIndex) else ():
        if _DAYS.fullmatch(table.keys[j]):
            days = np.nan_to_num(numbers.convert(table, j, ".", settings)[0], nan=1)
            several = _by_count(days, times, sites, cells)
        elif _END.fullmatch(table.keys[j]) and all(map(looks_like_date, table.distinct(j)[1])):
            ends = row_times(table, [j], None, settings)[0]
            days = np.asarray((ends - times) / pd.Timedelta(days=1))
            days = days + (np.median(days) == 0)  # The last day may be included.
            several = days > 1.5
        else:
            continue
        if np.median(days) == 1:
            numbers.blank(cells, several, "gathered over several days", table.name, settings)
