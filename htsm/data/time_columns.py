"""Which columns of a table hold its times, and the time of each row."""

import numpy as np
import pandas as pd

from htsm.data import names, numbers
from htsm.data.dates import assemble, clock, looks_like_date, parse_times
from htsm.data.settings import Settings
from htsm.data.table import Table
from htsm.errors import InputError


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
    parts = []
    for keys in (names.YEAR, names.MONTH, names.DAY, names.CLOCK, names.MINUTE):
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


def row_times(table: Table, columns: list[int], settings: Settings) -> pd.Index:
    first, *rest = columns
    codes, texts = table.distinct(first)
    times = parse_times(
        texts,
        table.header[first],
        table.name,
        lambda i: table.place(int((codes == i).argmax()), first),
        settings,
    )[codes]
    if not rest:
        return times
    if not isinstance(times, pd.DatetimeIndex):
        year, month, *day = (numbers.convert(table, j, ".", settings)[0] for j in columns[:3])
        times = pd.DatetimeIndex(assemble(year, month, day[0] if day else np.ones_like(year)))
        rest = columns[3:]
    if rest:
        codes, texts = table.distinct(rest[0])
        times += pd.to_timedelta([clock(text)[0] for text in texts], "s")[codes]
    if rest[1:]:
        times += pd.to_timedelta(numbers.convert(table, rest[1], ".", settings)[0], "m")
    if times.hasnans:
        row = int(times.isna().argmax())
        parts = ", ".join(f"{table.header[j]} {table.cell(row, j)!r}" for j in columns)
        raise InputError(f"{table.place(row)}: {parts} is not a valid time. Correct it.")
    return times.as_unit("us")
