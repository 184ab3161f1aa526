"""Tables as readings: wide, long, or with one row for each station."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from htsm.data import units
from htsm.data.readers import names, numbers
from htsm.data.readers.dates import looks_like_date, parse_times
from htsm.data.readers.periods import blank_totals
from htsm.data.readers.readings import (
    AbsentVariable,
    Readings,
    check_size,
    choose_variable,
    first_repeat,
)
from htsm.data.readers.settings import Settings
from htsm.data.readers.stations import coordinate_columns, embedded_places, station_codes
from htsm.data.readers.table import Table
from htsm.data.readers.time_columns import find_time, row_times
from htsm.data.time.calendars import STANDARD
from htsm.data.time.zones import repeat_remedy
from htsm.errors import InputError
from htsm.wording import count, listing, option, when

_DESCRIPTIVE = frozenset(
    (*names.CALENDAR, *names.STATION, *names.MAYBE_STATION, *names.LON, *names.LAT)
    + (*names.ELEVATION, *names.ELEMENT, *names.UNITS, *names.REMARK, "")
)
_FLAG = re.compile(r"attributes$|flag$|^qualitaets|^quality|^qn\d*$|^obstime$|^timeofobservation$")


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
        station = _unnamed_station(table, others, times, settings)
    one_station = table.find(names.VALUE, others) is not None or (
        variable is not None and names.choose(variable, table.header) is not None
    )
    if station is not None or one_station or located:
        others = [j for j in others if j != station]
        found = _long(table, times, station, others, variable, settings)
    else:
        found = _wide(table, times, others, variable, settings)
    return replace(found, stamps=stamps)


def stem(table: Table) -> str:
    return PurePath(table.name.removesuffix(".gz")).stem


def _find_station(table: Table, time: list[int], settings: Settings) -> int | None:
    if settings.station_column:
        # The option may be meant for the station table alone.
        wide = not settings.listed_ids.isdisjoint(table.header)
        if not wide or names.choose(settings.station_column, table.header) is not None:
            return table.named(settings.station_column)
    free = [j for j, n in enumerate(table.header) if j not in time and n not in settings.listed_ids]
    if (station := table.find(names.STATION, free)) is not None:
        return station
    if (station := table.find(names.MAYBE_STATION, free)) is None:
        return None
    # In a wide table, "id" may number the rows.
    texts = table.distinct(station)[1]
    numbered = len(texts) == len(table.lines) and all(map(numbers.is_number, texts))
    return None if time and numbered else station


def _is_label(table: Table, column: int) -> bool:
    cells = [cell for cell in table.sample(column) if cell.casefold() not in numbers.MISSING_WORDS]
    return 2 * sum(map(numbers.is_number, cells)) < len(cells)


def _unnamed_time(table: Table, settings: Settings) -> list[int]:
    """The first column, unless it holds a station's readings."""
    if table.header[0] in settings.listed_ids:
        return []
    if table.header[0]:
        values = numbers.convert(table, 0, ".", settings)[0]
        counting = np.isfinite(values).all() and (values % 1 == 0).all()
        if not _is_label(table, 0) and not (counting and (np.diff(values) >= 0).all()):
            return []
        settings.note(table.name, f"The first column, {table.header[0]}, is taken as the time.")
    return [0]


def _unnamed_station(table: Table, others: list[int], times: pd.Index, settings: Settings) -> int:
    """Times repeat, so the table is long if one column of text tells its rows apart."""
    labels = [j for j in others if table.keys[j] not in names.REMARK and _is_label(table, j)]
    if (
        len(labels) == 1
        and len(table.distinct(labels[0])[1]) > 1
        and table.keys[labels[0]] not in names.LEVELS
    ):
        settings.note(table.name, f"The column {table.header[labels[0]]} is taken as the station.")
        return labels[0]
    first, second = first_repeat(times) or (0, 0)
    remedy = _repeat_remedy(table, times, first, second) or (
        "Remove one row. If each row is one station's reading, name the column of ids with "
        f"{option('station_column')}."
    )
    raise InputError(
        f"{table.place(second)}: the time {when(times[second])} is repeated (see also "
        f"{table.lines[first]}). {remedy}"
    )


def _repeat_remedy(table: Table, times: pd.Index, first: int, second: int) -> str:
    """Where a clock change, or a column of levels, explains why two rows have one time."""
    for j, key in enumerate(table.keys):
        differs = key in names.LEVELS and table.cell(first, j) != table.cell(second, j)
        if differs and 2 * len(table.distinct(j)[1]) <= min(len(times), 200):
            return (
                f"The rows differ in {table.header[j]}, which is neither time nor place. Keep the "
                "rows of one."
            )
    return repeat_remedy(times[second], times)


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
    mark = numbers.decimal_mark(table, columns, settings)
    values = np.empty((len(columns), len(table.lines)))
    kept: list[int] = []
    for j in columns:
        cells, stray = numbers.convert(table, j, mark, settings)
        if table.header[j] in settings.excluded_ids:
            cells[:], stray[:] = np.nan, False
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
        elif table.keys[j] in _DESCRIPTIVE - {""} and name not in settings.listed_ids:
            described.append(name)
        else:
            columns.append(j)
    if described:
        settings.note(table.name, f"Left out columns that are not stations: {listing(described)}.")
    values, kept = _matrix(table, columns, settings)
    ids = [table.header[j] for j in kept]
    if repeat := first_repeat(pd.Index(ids)):
        first, second = (kept[k] + 1 for k in repeat)
        raise InputError(
            f"{table.name}: the station {ids[repeat[0]]} is repeated, in columns {first} and "
            f"{second}. Remove or rename one."
        )
    stated, unit = np.array([table.units.get(station, "") for station in ids]), ""
    if all(stated) and len({found.kind for found in map(units.known, stated) if found}) == 1:
        codes, distinct = pd.factorize(stated)
        unit = _to_one_unit(values.T, codes, distinct, table.name, settings)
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
    if repeat := first_repeat(pd.Index(codes)):
        raise InputError(
            f"{table.place(repeat[1])}: the station {ids[codes[repeat[1]]]} is repeated. "
            "Remove or rename one row."
        )
    values, kept = _matrix(table, columns, settings)
    headings = [table.header[j] for j in kept]
    times = parse_times(headings, "", table.name, lambda _: f"{table.name}, header", settings)
    if repeat := first_repeat(times):
        raise InputError(
            f"{table.name}: the time {when(times[repeat[0]])} is repeated. Remove one column."
        )
    settings.note(table.name, "Each row is read as a station, and each column as a time.")
    places = embedded_places(table, codes, ids, settings)
    return Readings(table.name, values.T, times, ids, places, variable)


def candidates(table: Table, others: Iterable[int]) -> list[int]:
    """The columns of a long table that may hold its readings."""
    coordinates = coordinate_columns(table).values()
    named = [
        j
        for j in others
        if table.keys[j] not in _DESCRIPTIVE
        and j not in coordinates
        and not _FLAG.search(table.keys[j])
    ]
    return [j for j in named if not _is_label(table, j)] or named


def _long(
    table: Table,
    times: pd.Index,
    station: int | None,
    others: list[int],
    variable: str | None,
    settings: Settings,
) -> Readings:
    column, element = table.find(names.VALUE, others), table.find(names.ELEMENT, others)
    choices = candidates(table, others)
    if column is not None and element is not None:
        codes, elements = table.distinct(element)
        chosen = choose_variable(table.name, elements, variable)
        rows = np.flatnonzero(codes == chosen)
        table, times, name = table.take(rows), times[rows], elements[chosen]
    else:
        asked = names.choose(variable, [table.header[j] for j in others]) if variable else None
        by_stem = variable is not None and names.key(variable) == names.key(stem(table))
        if asked is not None:
            column = others[asked]
        elif column is None or (variable and not by_stem):
            if not choices:
                raise InputError(
                    f"{table.name} has no column of readings among {listing(table.header)}. "
                    f"Name it with {option('variable')}."
                )
            available = [table.header[j] for j in choices]
            column = choices[choose_variable(table.name, available, variable)]
        elif len(choices) > 1:
            settings.note(table.name, f"The readings are taken from {table.header[column]}.")
        name = "" if table.keys[column] in names.VALUE else table.header[column]
    name, unit = names.split_units(name)

    if located := station is None and times.has_duplicates:
        if not coordinate_columns(table):
            _unnamed_station(table, [], times, settings)
        sites, ids = _ids_from_positions(table, settings)
    elif station is None:
        sites, ids = np.zeros(len(times), int), [stem(table)]
        settings.note(table.name, "There is no station column, so the file's name is the id.")
    else:
        sites, ids = _one_spelling(*station_codes(table, station), times, table.name, settings)
    mark = numbers.decimal_mark(table, [column, *coordinate_columns(table).values()], settings)
    cells, stray = numbers.convert(table, column, mark, settings)
    excluded = np.array([station in settings.excluded_ids for station in ids])[sites]
    cells[excluded] = np.nan
    numbers.refuse_stray(table, column, stray & ~excluded)
    numbers.blank_codes(cells, table.name, settings)
    numbers.refuse_infinite(cells, lambda row: f"{table.place(row)}, station {ids[sites[row]]}")
    blank_totals(table, [j for j in others if j != column], times, sites, cells, settings)
    if not unit and (stated := table.find(names.UNITS, others)) is not None:
        unit = _to_one_unit(cells, *table.distinct(stated), table.name, settings)
    unit = unit or table.units.get(table.header[column], "")

    rows, distinct = times.factorize()
    check_size(table.name, len(distinct), len(ids))
    if repeat := first_repeat(pd.Index(rows * len(ids) + sites)):
        first, second = repeat
        remedy = _repeat_remedy(table, times, first, second) or (
            "Remove one row, or name all the columns that make up the time with "
            f"{option('time_column')}."
        )
        raise InputError(
            f"{table.place(second)}: the time {when(times[second])} is repeated for station "
            f"{ids[sites[second]]} (see also {table.lines[first]}). {remedy}"
        )
    values = np.full((len(distinct), len(ids)), np.nan)
    values[rows, sites] = cells
    places = embedded_places(table, sites, ids, settings)
    ids_from = "positions" if located else "source"
    return Readings(table.name, values, distinct, ids, places, name, unit, ids_from)


def _ids_from_positions(table: Table, settings: Settings) -> tuple[np.ndarray, list[str]]:
    (first, across), (second, along) = map(table.distinct, coordinate_columns(table).values())
    sites, pairs = pd.factorize(first.astype(np.int64) * len(along) + second)
    settings.note(table.name, "There is no station column, so each position is a station.")
    return sites, [f"{across[pair // len(along)]}_{along[pair % len(along)]}" for pair in pairs]


def _one_spelling(
    sites: np.ndarray, ids: list[str], times: pd.Index, source: str, settings: Settings
) -> tuple[np.ndarray, list[str]]:
    """Ids such as Cork and CORK are one station, unless both are listed or report at one time."""
    groups: dict[str, list[int]] = {}
    for site, station in enumerate(ids):
        groups.setdefault(names.plain(station), []).append(site)
    if len(groups) == len(ids):
        return sites, ids
    rows = pd.Series(sites).groupby(sites).indices
    spelled = list(ids)
    for group in groups.values():
        listed = sum(ids[site] in settings.listed_ids for site in group)
        if len(group) == 1 or listed > 1:
            continue
        if times[np.concatenate([rows[site] for site in group])].is_unique:
            usual = ids[max(group, key=lambda site: len(rows[site]))]
            alike = listing(ids[site] for site in group)
            settings.note(source, f"The ids {alike} are read as one station, {usual}.")
            for site in group:
                spelled[site] = usual
    merged, distinct = pd.Index(spelled).factorize()
    return merged[sites], list(distinct)


def _to_one_unit(
    values: np.ndarray, codes: np.ndarray, stated: Iterable[str], source: str, settings: Settings
) -> str:
    """Convert, in place, to the first of the units that `codes` give along the first axis."""
    named = {code: str(unit) for code, unit in enumerate(stated) if unit}
    first = next(iter(named.values()), "")
    for code, unit in named.items():
        if not units.same(unit, first):
            if (converted := units.convert(values[codes == code], unit, first)) is None:
                raise InputError(
                    f"{source} mixes the units {listing(named.values())}. Convert to one of them."
                )
            values[codes == code] = converted
            held = count((~np.isnan(converted)).sum(), "value")
            settings.note(source, f"Converted {held} from {unit} to {first}.")
    return first
