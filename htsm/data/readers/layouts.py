"""Tables as readings: wide, long, or with one row for each station."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from htsm.data import units
from htsm.data.readers import names, numbers
from htsm.data.readers.columns import is_label, stem, to_one_unit, unnamed_station, with_mark
from htsm.data.readers.dates import looks_like_date, parse_times
from htsm.data.readers.long_tables import read_long
from htsm.data.readers.readings import AbsentVariable, Readings, refuse_repeat
from htsm.data.readers.settings import Settings
from htsm.data.readers.stations import coordinate_columns, embedded_places, station_codes
from htsm.data.readers.table import Table
from htsm.data.readers.time_columns import find_time, row_times
from htsm.data.time.calendars import STANDARD
from htsm.errors import InputError
from htsm.wording import listing, option


def interpret(table: Table, variable: str | None, settings: Settings) -> Readings:
    found = _laid_out(table, variable, settings)
    dated = isinstance(found.times, pd.DatetimeIndex) or looks_like_date(str(found.times[0]))
    return replace(found, calendar=settings.calendar if dated else STANDARD)


def _laid_out(table: Table, variable: str | None, settings: Settings) -> Readings:
    time = find_time(table, settings)
    station = _find_station(table, time, settings)
    if not time and (station is not None or coordinate_columns(table)):
        return _by_station(table, station, variable, settings)
    time = time or _unnamed_time(table, settings)
    if time:
        times, stamps = row_times(table, time, station, settings)
    else:
        settings.note(table.name, "There is no time column, so the rows are numbered from 1.")
        times, stamps = pd.Index(np.arange(len(table.lines)) + 1), "start"
    others = [j for j in range(len(table.header)) if j not in time]
    located = bool(coordinate_columns(table)) and settings.listed_ids.isdisjoint(table.header)
    if station is None and times.has_duplicates and not located:
        station = unnamed_station(table, others, times, settings)
    named = table.find(names.VALUE, others), names.choose(variable, table.header)
    if station is None and named == (None, None) and not located:
        found = _wide(_without_units(table, settings), times, others, variable, settings)
    else:
        header = ["" if j in time else name for j, name in enumerate(table.header)]
        found = read_long(replace(table, header=header), times, station, variable, settings)
    return replace(found, stamps=stamps)


def _find_station(table: Table, time: list[int], settings: Settings) -> int | None:
    # The option may be meant for the station table alone.
    asked, wide = settings.station_column, not settings.listed_ids.isdisjoint(table.header)
    if asked and (not wide or names.choose(asked, table.header) is not None):
        return table.named(asked)
    free = [j for j, n in enumerate(table.header) if j not in time and n not in settings.listed_ids]
    if (station := table.find(names.STATION, free)) is not None:
        return station
    if (station := table.find(names.MAYBE_STATION, free)) is None:
        return None
    # In a wide table, "id" may number the rows.
    texts = table.distinct(station)[1]
    numbered = len(texts) == len(table.lines) and all(map(numbers.is_number, texts))
    return None if time and numbered else station


def _unnamed_time(table: Table, settings: Settings) -> list[int]:
    """The first column, unless it holds a station's readings."""
    if table.header[0] in settings.listed_ids:
        return []
    if table.header[0]:
        values = numbers.convert(table, 0, ".", settings)[0]
        counting = np.isfinite(values).all() and (values % 1 == 0).all()
        if not is_label(table, 0) and not (counting and (np.diff(values) >= 0).all()):
            return []
        settings.note(table.name, f"The first column, {table.header[0]}, is taken as the time.")
    return [0]


def _check_stem(table: Table, variable: str | None) -> str:
    """A table of one variable goes by the name of its file."""
    if variable is not None and names.key(variable) != names.key(stem(table)):
        raise AbsentVariable(
            f"{table.name} has no variable {variable!r}. Its columns are "
            f"{listing(filter(None, table.header))}. If those are stations, leave the variable out."
        )
    return variable or ""


def _matrix(table: Table, columns: list[int], settings: Settings) -> tuple[np.ndarray, list[int]]:
    """The numeric columns among these. A column of nothing but text is left out."""
    values = np.empty((len(columns), len(table.lines)))
    kept: list[int] = []
    for j in columns:
        if table.header[j] in settings.excluded_ids:
            cells, stray = np.full(len(table.lines), np.nan), np.zeros(0, bool)
        else:
            cells, stray = numbers.readings(table, j, settings)
        listed = table.header[j] in settings.listed_ids
        if stray.any() and np.isnan(cells).all() and not listed:
            first = table.cell(int(stray.argmax()), j)
            if not re.match(r"[<>~+-]?\d", first) or looks_like_date(first):
                settings.note(table.name, f"Left out the column of text {table.header[j]}.")
                continue
        numbers.refuse_stray(table, j, stray)
        values[len(kept)] = cells
        kept.append(j)
    if not kept:
        raise InputError(
            f"{table.name} has no column of readings; its columns are {listing(table.header)}. "
            "Give a table with a time and numbers in each row."
        )
    values = values[: len(kept)].T
    numbers.blank_codes(values, table.name, settings)
    numbers.refuse_infinite(values, lambda row, k: table.place(row, kept[k]))
    return values, kept


def _without_units(table: Table, settings: Settings) -> Table:
    """A heading such as "Cork (mm)" is an id and its units, but "Gary (IN)" is a place."""
    header, stated = list(table.header), {k: x for k, x in table.units.items() if units.known(x)}
    for j, (station, unit) in enumerate(map(names.split_units, table.header)):
        if unit and units.known(unit) and not re.fullmatch("[A-Z]{2}", unit):
            header[j] = header[j] if header[j] in settings.listed_ids else station
            stated[header[j]] = unit
    return replace(table, header=header, units=stated)


def _wide(
    table: Table, times: pd.Index, others: list[int], variable: str | None, settings: Settings
) -> Readings:
    variable = _check_stem(table, variable)
    columns, described = [], []
    for j in others:
        name = table.header[j]
        if not name:
            if any(table.header[:j]) and any(map(numbers.is_number, table.distinct(j)[1])):
                raise InputError(
                    f"Column {j + 1} of {table.name} has readings but no name. Add its "
                    "station's id to the header."
                )
        elif table.keys[j] in names.DESCRIPTIVE - {""} and name not in settings.listed_ids:
            described.append(name)
        else:
            columns.append(j)
    if described:
        settings.note(table.name, f"Left out columns that are not stations: {listing(described)}.")
    values, kept = _matrix(with_mark(table, columns, settings), columns, settings)
    ids = [table.header[j] for j in kept]
    refuse_repeat(pd.Index(ids), "station", lambda k: f"{table.name}, column {kept[k] + 1}")
    stated = np.array([table.units.get(station, "") for station in ids], object)
    unit = to_one_unit(values.T, stated, table.name, settings)
    return Readings(table.name, values, times, ids, variable=variable, units=unit)


def _by_station(
    table: Table, station: int | None, variable: str | None, settings: Settings
) -> Readings:
    """One row for each station and one column for each time."""
    columns = [j for j, name in enumerate(table.header) if name.isdigit() or looks_like_date(name)]
    if station is None or len(columns) < 2:
        raise InputError(
            f"{table.name} has no time column; its columns are {listing(table.header)}. Name it "
            f"with {option('time_column')} or, if this is the table of stations, give it with "
            f"{option('stations')}."
        )
    variable = _check_stem(table, variable)
    codes, ids = station_codes(table, station)
    refuse_repeat(pd.Index(ids)[codes], "station", table.place)
    table = with_mark(table, columns, settings)
    values, kept = _matrix(table, columns, settings)
    headings = [table.header[j] for j in kept]
    times = parse_times(headings, "", table.name, lambda _: f"{table.name}, header", settings)
    refuse_repeat(times, "time", lambda _: f"{table.name}, header")
    settings.note(table.name, "Each row is read as a station, and each column as a time.")
    places = embedded_places(table, codes, ids, settings)
    return Readings(table.name, values.T, times, ids, places, variable)
