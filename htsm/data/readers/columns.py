"""What a table's columns are for, where their names do not say."""

import re
from collections.abc import Iterable
from pathlib import PurePath

import numpy as np
import pandas as pd

from htsm.data import units
from htsm.data.readers import names, numbers
from htsm.data.readers.readings import (
    first_repeat,
)
from htsm.data.readers.settings import Settings
from htsm.data.readers.stations import coordinate_columns
from htsm.data.readers.table import Table
from htsm.data.time.zones import repeat_remedy
from htsm.errors import InputError
from htsm.wording import count, listing, option, when

DESCRIPTIVE = frozenset(
    (*names.CALENDAR, *names.STATION, *names.MAYBE_STATION, *names.LON, *names.LAT)
    + (*names.ELEVATION, *names.ELEMENT, *names.UNITS, *names.REMARK, "")
)
_FLAG = re.compile(r"attributes$|flag$|^qualitaets|^quality|^qn\d*$|^obstime$|^timeofobservation$")


def stem(table: Table) -> str:
    return PurePath(table.name.removesuffix(".gz")).stem


def is_label(table: Table, column: int) -> bool:
    cells = [cell for cell in table.sample(column) if cell.casefold() not in numbers.MISSING_WORDS]
    return 2 * sum(map(numbers.is_number, cells)) < len(cells)


def candidates(table: Table, others: Iterable[int]) -> list[int]:
    """The columns of a long table that may hold its readings."""
    coordinates = coordinate_columns(table).values()
    named = [
        j
        for j in others
        if table.keys[j] not in DESCRIPTIVE
        and j not in coordinates
        and not _FLAG.search(table.keys[j])
    ]
    return [j for j in named if not is_label(table, j)] or named


def unnamed_station(table: Table, others: list[int], times: pd.Index, settings: Settings) -> int:
    """Times repeat, so the table is long if one column of text tells its rows apart."""
    labels = [j for j in others if table.keys[j] not in names.REMARK and is_label(table, j)]
    if (
        len(labels) == 1
        and len(table.distinct(labels[0])[1]) > 1
        and table.keys[labels[0]] not in names.LEVELS
    ):
        settings.note(table.name, f"The column {table.header[labels[0]]} is taken as the station.")
        return labels[0]
    first, second = first_repeat(times) or (0, 0)
    remedy = why_repeated(table, times, first, second) or (
        "Remove one row. If each row is one station's reading, name the column of ids with "
        f"{option('station_column')}."
    )
    raise InputError(
        f"{table.place(second)}: the time {when(times[second])} is repeated (see also "
        f"{table.lines[first]}). {remedy}"
    )


def why_repeated(table: Table, times: pd.Index, first: int, second: int) -> str:
    """Where a clock change, or a column of levels, explains why two rows have one time."""
    for j, key in enumerate(table.keys):
        differs = key in names.LEVELS and table.cell(first, j) != table.cell(second, j)
        if differs and 2 * len(table.distinct(j)[1]) <= min(len(times), 200):
            return (
                f"The rows differ in {table.header[j]}, which is neither time nor place. Keep the "
                "rows of one."
            )
    return repeat_remedy(times[second], times)


def to_one_unit(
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
