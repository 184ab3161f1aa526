"""Tables with one row for each station and time."""

import numpy as np
import pandas as pd

from htsm.data import units
from htsm.data.readers import columns, names, numbers
from htsm.data.readers.periods import blank_totals
from htsm.data.readers.readings import Readings, check_size, first_repeat
from htsm.data.readers.settings import Settings
from htsm.data.readers.stations import coordinate_columns, embedded_places, station_codes
from htsm.data.readers.table import Table
from htsm.wording import listing, option


def read_long(
    table: Table, times: pd.Index, station: int | None, variable: str | None, settings: Settings
) -> Readings:
    """Of a table whose columns of time have lost their names."""
    others = [j for j, name in enumerate(table.header) if name and j != station]
    choices = columns.candidates(table, others)
    table = columns.with_mark(table, choices, settings)
    table, column, name, chosen = columns.choose_column(table, others, choices, variable, settings)
    times, unit = times[chosen], names.split_units(name or table.header[column])[1]
    name = names.split_units(name)[0]

    if located := station is None and times.has_duplicates:
        if not coordinate_columns(table):
            columns.unnamed_station(table, [], times, settings)
        sites, ids = _ids_from_positions(table, settings)
    elif station is None:
        sites, ids = np.zeros(len(times), int), [columns.stem(table)]
        settings.note(table.name, "There is no station column, so the file's name is the id.")
    else:
        sites, ids = _one_spelling(*station_codes(table, station), times, table.name, settings)
    cells, stray = numbers.readings(table, column, settings)
    excluded = np.array([station in settings.excluded_ids for station in ids])[sites]
    cells[excluded] = np.nan
    numbers.refuse_stray(table, column, stray & ~excluded)
    numbers.blank_codes(cells, table.name, settings)
    numbers.refuse_infinite(cells, lambda row: f"{table.place(row)}, station {ids[sites[row]]}")
    blank_totals(table.renamed(column, ""), times, sites, cells, settings)
    if not unit and (stated := table.find(names.UNITS, others)) is not None:
        unit = columns.to_one_unit(cells, table.texts(stated), table.name, settings)
    if not unit and units.known(below := table.units.get(table.header[column], "")):
        unit = below

    rows, distinct = times.factorize()
    check_size(table.name, len(distinct), len(ids))
    if repeat := first_repeat(pd.Index(rows * len(ids) + sites)):
        parts = f"if the time has more parts, name all its columns with {option('time_column')}"
        whose = f" for station {ids[sites[repeat[1]]]}"
        raise columns.repeated_time(table, times, repeat, whose, parts)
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
