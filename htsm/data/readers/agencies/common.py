"""The steps that agencies' tables share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from htsm.data.readers import names, numbers
from htsm.data.readers.layouts import interpret
from htsm.data.readers.readings import Readings, choose_variable
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.wording import count

# Patterns of an agency's names for variables, each with its divisor and its units.
Legend = Sequence[tuple[str, int, str]]


def look_up(legend: Legend, variable: str) -> tuple[int, str]:
    found = (row[1:] for row in legend if re.fullmatch(row[0], variable.upper()))
    return next(found, (1, ""))


def choose_column(table: Table, columns: Sequence[int], variable: str | None) -> int:
    return columns[choose_variable(table.name, [table.header[j] for j in columns], variable)]


def rows_where(table: Table, column: int, test: Callable[[str], object]) -> np.ndarray:
    codes, texts = table.distinct(column)
    return np.array([bool(test(text)) for text in texts])[codes]


def blanked(table: Table, column: int, rows: np.ndarray, reason: str, settings: Settings) -> Table:
    """With these values missing, and a note of how many were not so already."""
    held = numbers.convert(table, column, ".", settings)
    had = held[1] | ~(np.isnan(held[0]) | np.isin(held[0], numbers.MISSING_CODES))
    if lost := int((rows & had).sum()):
        settings.note(table.name, f"Set {count(lost, 'value')} {reason} to missing.")
    return table.blanked(column, rows) if rows.any() else table


def read_column(table: Table, column: int, station: int | None, settings: Settings) -> Readings:
    """The user's column of ids, if this table has it, goes before the agency's."""
    asked = settings.station_column
    if not asked or names.choose(asked, table.header) is None:
        asked = None if station is None else table.header[station]
    return interpret(table, table.header[column], replace(settings, station_column=asked))


def has_decimals(values: np.ndarray) -> bool:
    """As a rule, and not by a slip in one cell."""
    held = values[np.isfinite(values) & (values != 0) & (values != -9999)]
    return bool(np.count_nonzero(held % 1) > 0.2 * len(held))


def in_units(readings: Readings, divisor: int, units: str, settings: Settings) -> Readings:
    """Tenths are whole numbers, so any others have been converted already."""
    values, variable = readings.values, readings.variable
    if divisor > 1 and has_decimals(values):
        settings.note(
            readings.source, f"{variable} has decimals, so it is not in tenths as its agency's is."
        )
        return readings
    if divisor > 1:
        held = count((~np.isnan(values)).sum(), "value")
        settings.note(readings.source, f"{variable} is converted from tenths to {units} ({held}).")
    return replace(readings, values=values / divisor, units=readings.units or units)
