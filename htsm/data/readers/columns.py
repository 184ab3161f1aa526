"""What a table's columns are for, where their names do not say."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from htsm.data import units
from htsm.data.readers import names, numbers
from htsm.data.readers.readings import choose_variable, first_repeat
from htsm.data.readers.settings import Settings
from htsm.data.readers.stations import coordinate_columns
from htsm.data.readers.table import Table
from htsm.data.time.zones import repeat_remedy
from htsm.errors import InputError
from htsm.wording import count, listing, option, when

_FLAG = re.compile(r"attributes$|flag$|^qualitaets|^quality|^qn\d*$|^obstime$|^timeofobservation$")


def stem(table: Table) -> str:
    return PurePath(table.name.removesuffix(".gz")).stem


def is_label(table: Table, column: int) -> bool:
    cells = [cell for cell in table.sample(column) if cell.casefold() not in numbers.MISSING_WORDS]
    return 2 * sum(numbers.is_number(cell.lstrip("<≤ ")) for cell in cells) < len(cells)


def candidates(table: Table, others: Iterable[int]) -> list[int]:
    """The columns of a long table that may hold its readings."""
    coordinates = coordinate_columns(table).values()
    measures = (j for j in others if table.keys[j] not in names.DESCRIPTIVE)
    named = [j for j in measures if j not in coordinates and not _FLAG.search(table.keys[j])]
    return [j for j in named if not is_label(table, j)] or named


def with_mark(table: Table, measured: Iterable[int], settings: Settings) -> Table:
    """A table has one decimal mark, which any column of readings or positions may show."""
    placed = [*coordinate_columns(table).values(), table.find(names.ELEVATION)]
    columns = [j for j in (*measured, *placed) if j is not None]
    return replace(table, mark=numbers.decimal_mark(table, columns, settings))


def choose_column(
    table: Table, others: list[int], choices: list[int], variable: str | None, settings: Settings
) -> tuple[Table, int, str, np.ndarray | slice]:
    """The variable's rows as a table; its column; its name, if it has one; and those rows."""
    column, element = table.find(names.VALUE, others), table.find(names.ELEMENT, others)
    if column is not None and element is not None:
        codes, elements = table.distinct(element)
        chosen = choose_variable(table.name, elements, variable)
        rows = np.flatnonzero(codes == chosen)
        return table.take(rows), column, elements[chosen], rows
    asked = names.choose(variable, [table.header[j] for j in others])
    if asked is not None:
        column = others[asked]
    elif column is None or (variable and names.key(variable) != names.key(stem(table))):
        if not choices:
            raise InputError(
                f"{table.name} has no column of readings among {listing(table.header)}. "
                f"Name it with {option('variable')}."
            )
        column = choices[choose_variable(table.name, [table.header[j] for j in choices], variable)]
    elif len(choices) > 1:
        settings.note(table.name, f"The readings are taken from {table.header[column]}.")
    name = "" if table.keys[column] in names.VALUE else table.header[column]
    return table, column, name, slice(None)


def unnamed_station(table: Table, others: list[int], times: pd.Index, settings: Settings) -> int:
    """Times repeat, so the table is long if one column of text tells its rows apart."""
    labels = [j for j in others if table.keys[j] not in names.REMARK and is_label(table, j)]
    varied = len(labels) == 1 and len(table.distinct(labels[0])[1]) > 1
    if varied and table.keys[labels[0]] not in names.LEVELS:
        settings.note(table.name, f"The column {table.header[labels[0]]} is taken as the station.")
        return labels[0]
    ids = f"if each row is one station's, name the column of ids with {option('station_column')}"
    raise repeated_time(table, times, first_repeat(times) or (0, 0), "", ids)


def repeated_time(
    table: Table, times: pd.Index, rows: tuple[int, int], whose: str, otherwise: str
) -> InputError:
    """A clock change, or a column of levels, may explain why two rows have one time."""
    first, second = rows
    remedy = repeat_remedy(times[second], times) or f"Remove one row or, {otherwise}."
    for j, key in enumerate(table.keys):
        differs = key in names.LEVELS and table.cell(first, j) != table.cell(second, j)
        if differs and 2 * len(table.distinct(j)[1]) <= min(len(times), 200):
            remedy = f"The rows differ in {table.header[j]}, which is no time or place. Keep one."
    return InputError(
        f"{table.place(second)}: the time {when(times[second])} is repeated{whose} (see also "
        f"{table.lines[first]}). {remedy}"
    )


def to_one_unit(values: np.ndarray, stated: np.ndarray, source: str, settings: Settings) -> str:
    """Convert, in place, to the first of the units that are stated along the first axis."""
    first, *others = [*filter(None, pd.unique(stated)), ""]
    for unit in filter(None, others):
        if not units.same(unit, first):
            own = stated == unit
            values[own] = converted(values[own], unit, first, source, settings)
    return str(first)


def converted(
    values: np.ndarray, unit: str, first: str, source: str, settings: Settings
) -> np.ndarray:
    if (found := units.convert(values, unit, first)) is None:
        raise InputError(f"Reading {source} mixes the units {first}, {unit}. Convert to one.")
    held = count((~np.isnan(found)).sum(), "value")
    settings.note(source, f"Converted {held} from {unit} to {first}.")
    return found
