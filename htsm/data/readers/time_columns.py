"""The columns of a table that hold its time, and the time of each row."""

import re

import numpy as np
import pandas as pd

from htsm.data.readers import dates, names, numbers
from htsm.data.readers.dates import Stamps, calendar_remedy, clock, looks_like_date
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.data.time.calendars import assemble
from htsm.errors import InputError

_ENDING = re.compile(r"(hour|period|interval|time|timestamp)end(ing)?|end(date)?time")


def find_time(table: Table, settings: Settings) -> list[int]:
    """One column; a date and a time of day; or a year, month, day, hour and minute. Or none."""
    if settings.time_column:
        if "," in settings.time_column and settings.time_column not in table.header:
            return [table.named(name) for name in settings.time_column.split(",")]
        return [table.named(settings.time_column)]
    free = [j for j, name in enumerate(table.header) if name not in settings.listed_ids]
    date = table.find(names.DATE, free)
    if date is None:
        date = next((j for j in free if _holds_dates(table, j)), None)
    if date is not None:
        hour = table.find(names.CLOCK, (j for j in free if j != date))
        timed = any(":" in text and "00:00:00" not in text for text in table.sample(date))
        if hour is None or timed or any(np.isnan(clock(text)[0]) for text in table.sample(hour)):
            return [date]
        return [date, hour]
    parts, kinds = [], [names.YEAR, names.MONTH, names.DAY, names.CLOCK, names.MINUTE]
    if {"mo", "dy"} <= set(table.keys):
        kinds[1:4] = ("mo",), ("dy",), ("hr",)
    elif (year := table.find(names.YEAR, free)) is not None and _counts_days(table, year, free):
        kinds[1:3] = [(*names.DAY_OF_YEAR, *names.DAY)]
    for keys in kinds:
        if (column := table.find(keys, free)) is None:
            break
        parts.append(column)
    single = table.find(names.TIME, free)
    if single is not None and len(parts) < 3:
        return [single]
    if not parts and table.find(names.MONTH, free) is None:
        single = table.find(names.DAY, free)
    return parts or ([] if single is None else [single])


def _holds_dates(table: Table, column: int) -> bool:
    cells = table.sample(column)[:3] if table.is_text(column) else []
    return bool(cells) and all(map(looks_like_date, cells))


def _counts_days(table: Table, year: int, free: list[int]) -> bool:
    """Whether days are numbered through the year. With one row a year, they only date its event."""
    day = table.find((*names.DAY_OF_YEAR, *names.DAY), free)
    if day is None or table.find(names.MONTH, free) is not None:
        return False
    station = table.find((*names.STATION, *names.MAYBE_STATION), free)
    rows = pd.DataFrame({j: table.distinct(j)[0] for j in (year, station) if j is not None})
    return bool(rows.duplicated().any())


def _from_parts(table: Table, columns: list[int], settings: Settings) -> tuple[pd.Index, list[int]]:
    """The dates, and the columns that are left for the time of day."""
    year, second, *day = (numbers.convert(table, j, ".", settings)[0] for j in columns[:3])
    one = np.ones_like(year)
    if table.keys[columns[1]] not in (*names.DAY_OF_YEAR, *names.DAY):
        days = assemble(year, second, day[0] if day else one, settings.calendar)
        return pd.DatetimeIndex(days), columns[3:]
    first, following = (assemble(year + later, one, one, settings.calendar) for later in (0, 1))
    times = first + pd.to_timedelta(np.clip(second - 1, -1, 400), "D")
    return times.where((times >= first) & (times < following)), columns[2:]


def row_times(
    table: Table, columns: list[int], station: int | None, settings: Settings
) -> tuple[pd.Index, str]:
    """The times, and their `Readings.stamps`. Hours from 1 to 24 end their intervals."""
    first, *rest = columns
    codes, texts = table.distinct(first)

    def locate(i: int) -> str:
        return table.place(int((codes == i).argmax()), first)

    heading = table.header[first]
    found = dates.parse_stamps(texts, heading, table.name, locate, settings, table.epoch)
    times, clocks = found.times[codes], found.clocks
    offsets = None if found.offsets is None else found.offsets[codes]
    if rest and not isinstance(times, pd.DatetimeIndex):
        times, rest = _from_parts(table, columns, settings)
    if rest:
        codes, texts = table.distinct(rest[0])
        clocks, zones = np.array([clock(text) for text in texts]).T
        offsets = offsets if np.isnan(zones).all() else zones[codes]
        times += pd.to_timedelta(clocks, "s")[codes]
    if rest[1:]:
        times += pd.to_timedelta(numbers.convert(table, rest[1], ".", settings)[0], "m")
    if times.hasnans:
        row = int(times.isna().argmax())
        parts = ", ".join(f"{table.header[j]} {table.cell(row, j)!r}" for j in columns)
        raise InputError(
            f"{table.place(row)}: {parts} is not a valid time. Correct it.{calendar_remedy(parts)}"
        )
    ends = clocks is not None and clocks.max() == 86400 and clocks.min() > 0 and len(times) > 1
    named = any(_ENDING.fullmatch(table.keys[j]) for j in columns)
    sites = None if station is None else table.distinct(station)[0]
    times = dates.settled(Stamps(times, offsets), sites, table.name, table.place, settings)
    return times, "end" if ends else "step" if named else "start"
