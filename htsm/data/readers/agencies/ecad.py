"""Daily series of the European Climate Assessment & Dataset."""

import re

from htsm.data.readers.agencies import common
from htsm.data.readers.readings import Readings
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table

_LEGEND = (
    ("RR", 10, "mm"),
    ("T[GNX]", 10, "°C"),
    ("F[GX]", 10, "m/s"),
    ("PP", 10, "hPa"),
    ("SS", 10, "hours"),
    ("SD", 1, "cm"),
    ("HU", 1, "%"),
    ("QQ", 1, "W/m2"),
    ("CC", 1, "oktas"),
    ("DD", 1, "degrees"),
)


def read_table(table: Table, variable: str | None, settings: Settings) -> Readings | None:
    measured = [
        j
        for j, key in enumerate(table.keys)
        if common.look_up(_LEGEND, key)[1] and not {f"q{key}", "souid"}.isdisjoint(table.keys)
    ]
    if not measured or table.find(["staid", "souid"]) is None:
        return None
    column = common.choose_column(table, measured, variable)
    if (quality := table.find([f"q{table.keys[column]}"])) is not None:
        doubted = common.rows_where(table, quality, re.compile(r"[19](\.0)?").fullmatch)
        table = common.blanked(table, column, doubted, "marked as suspect", settings)
    # A blended series draws on several sources, and some files name its station only above them.
    named = re.search(r"STAID\W*0*(\d+)", f"{table.preamble}\n{table.name}")
    if "staid" not in table.keys and named:
        table = table.with_column("STAID", [named[1]] * len(table.lines))
    readings = common.read_column(table, column, table.find(["staid", "souid"]), settings)
    divisor, units = common.look_up(_LEGEND, table.header[column])
    return common.in_units(readings, divisor, units, settings)
