"""Tables of the Australian Bureau of Meteorology."""

import re
from dataclasses import replace

from htsm.data import units
from htsm.data.readers import numbers
from htsm.data.readers.agencies import common
from htsm.data.readers.columns import candidates, stem
from htsm.data.readers.readings import Readings
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.wording import count

_PERIOD = re.compile("periodoverwhich|daysofaccumulation")
_STATION = "bureauofmeteorologystationnumber"


def read_table(table: Table, variable: str | None, settings: Settings) -> Readings | None:
    periods = [j for j, key in enumerate(table.keys) if _PERIOD.match(key)]
    product = table.find(["productcode"])
    if not (
        periods
        or _STATION in table.keys
        or (product is not None and "IDC" in table.cell(0, product))
    ):
        return None
    station = table.find([_STATION, "stationnumber"])
    others = [j for j in range(len(table.header)) if j not in (*periods, product, station)]
    if not (measured := candidates(table, others)):
        return None
    column = common.choose_column(table, measured, variable)
    beside = [j for j in range(column + 1, len(table.header)) if j not in measured][:3]
    beside = list(range(len(table.header))) if len(measured) == 1 else beside
    if (period := next((j for j in beside if j in periods), None)) is not None:
        several = numbers.convert(table, period, ".", settings)[0] > 1
        table = common.blanked(table, column, several, "gathered over several days", settings)
    if (quality := next((j for j in beside if table.keys[j][:7] == "quality"), None)) is not None:
        failed = common.rows_where(table, quality, lambda code: code in ("W", "S", "I"))
        table = common.blanked(table, column, failed, "marked as wrong or suspect", settings)
        if unchecked := common.rows_where(table, quality, lambda code: code == "N").sum():
            settings.note(table.name, f"Kept {count(unchecked, 'value')} not yet checked (N).")
    if station is not None and stem(table) in settings.listed_ids:
        table, station = table.renamed(station, ""), None
    readings = common.read_column(table, column, station, settings)
    return replace(readings, units=units.usual_spelling(readings.units))
