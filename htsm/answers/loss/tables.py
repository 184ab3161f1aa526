"""What the exposure and damage tables share: numbers with units, and messages that name rows."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from htsm.data.readers import names, numbers
from htsm.data.readers.settings import Settings
from htsm.data.readers.sources import expand, read_table
from htsm.data.readers.table import Table
from htsm.errors import InputError
from htsm.wording import listing, option

# A number with a unit on either side, as in €250,000 and 1.5%.
_WITH_UNIT = r"^([^\d\-−+.,(]*)([-−+]?[\d.,'’\pZ]*\d(?:[eE][-+]?\d+)?)([^\d\-.,)]*)$"


def one_table(given: Any, what: str, of_places: bool, settings: Settings) -> Table:
    first, *others = expand(given, what)
    if others:
        raise InputError(f"The {what} comes in several files. Join them into one table.")
    return read_table(first, of_places, settings)


def rows(table: Table, chosen: np.ndarray) -> str:
    """They are named as the reader finds them, with any id."""
    found, ids = np.flatnonzero(chosen), table.find(["id"])
    named = (
        f"{table.lines[k]}" + ("" if ids is None else f" ({table.cell(k, ids)})") for k in found
    )
    kind = "line" if table.separator else "row"
    return f"{table.name}, {kind}{'s' * (len(found) > 1)} {listing(named)}"


def refuse(table: Table, chosen: np.ndarray, message: str) -> None:
    if chosen.any():
        raise InputError(f"{rows(table, chosen)}: {message}")


class Amounts:
    """Some columns of a table as numbers, under the one decimal mark of the whole table.

    Attributes:
        settings: with that mark, for reading the table's other columns.
    """

    def __init__(self, table: Table, columns: Iterable[int], settings: Settings) -> None:
        self._written, bare = table, list(table.columns)
        for j in filter(table.is_text, columns):
            bare[j] = pc.utf8_trim_whitespace(
                pc.replace_substring_regex(bare[j], _WITH_UNIT, r"\2")
            )
        self._bare = table = replace(table, columns=bare)
        labels = ("id", *names.LABEL, *names.REMARK)
        measured = [j for j, key in enumerate(table.keys) if key not in labels]
        trials = (replace(settings, decimal=settings.decimal or mark, notes={}) for mark in ".,")
        self._proved = len({numbers.decimal_mark(table, measured, x) for x in trials}) == 1
        self._mark = numbers.decimal_mark(table, measured, settings)
        self.settings = replace(settings, decimal=self._mark)

    def read(
        self,
        column: int,
        convert: Callable[[np.ndarray, str], np.ndarray | None],
        remedy: str,
        blank: float = np.nan,
    ) -> np.ndarray:
        """`convert` takes the numbers and any unit that the heading or the cells state. It returns
        None for a unit that it cannot honour, which is then refused with the `remedy`."""
        table, heading = self._written, self._written.header[column]
        values, stray = numbers.convert(self._bare, column, self._mark, self.settings)
        numbers.refuse_stray(table, column, stray, "Correct it.")
        values[np.isnan(values)] = blank
        refuse(table, ~np.isfinite(values), f"the {heading} is missing. Give one.")

        def quoted(row: int) -> str:
            return f"{table.place(row, column)}: {table.cell(row, column)!r}"

        if not self._proved:
            other = numbers.convert(self._bare, column, ",", self.settings)[0]
            for row in np.flatnonzero(np.abs(other) > np.abs(values))[:1]:
                raise InputError(
                    f"{quoted(row)} may have decimals or thousands. Give the decimal mark, '.' or "
                    f"',', with {option('decimal')}."
                )
        counted, own = np.flatnonzero(values), ""  # A zero needs no unit.
        if table.is_text(column) and len(counted):
            beside = pc.replace_substring_regex(table.columns[column], _WITH_UNIT, r"\1\3")
            beside = pc.if_else(
                pc.equal(table.columns[column], self._bare.columns[column]), "", beside
            )
            each = pc.utf8_trim_whitespace(beside).to_numpy(zero_copy_only=False)[counted]
            for row in counted[each != (own := each[0])][:1]:
                first = table.cell(counted[0], column)
                raise InputError(f"{quoted(row)} is not in the unit of {first!r}. Use one unit.")
        above = re.sub(r"^[\w\s]+|[()\[\]]", "", heading).strip() or table.units.get(heading, "")
        unit = " ".join(dict.fromkeys(filter(None, [above, own])))
        if (converted := convert(values, unit)) is None:
            where = quoted(counted[0]) if own else f"{table.name}: the column {heading!r}"
            raise InputError(f"{where} is in {unit!r}. {remedy}")
        if (converted != values).any():
            self.settings.note(table.name, f"The column {heading!r} is converted from {unit}.")
        return converted


def required(table: Table, wanted: tuple[str, ...], what: str) -> list[int]:
    if missing := [name for name in wanted if name not in table.keys]:
        raise InputError(
            f"{table.name} has no column {' or '.join(missing)}; its columns are "
            f"{listing(filter(None, table.header))}. The {what} needs {', '.join(wanted)}."
        )
    return [table.keys.index(name) for name in wanted]
