"""NOAA's hourly and 15-minute precipitation, as Climate Data Online serves it."""

from dataclasses import replace

import numpy as np

from htsm.data.readers import numbers
from htsm.data.readers.agencies import common
from htsm.data.readers.readings import Readings
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.data.time.calendars import HOUR

_SPANS = {"hpcp": HOUR, "qpcp": HOUR // 4, "qgag": HOUR // 4}
_MISSING = (99999, 999.99, 25399.75)  # as hundredths, as inches, and as mm


def read_table(table: Table, variable: str | None, settings: Settings) -> Readings | None:
    if not (measured := [j for j, key in enumerate(table.keys) if key in _SPANS]):
        return None
    column = common.choose_column(table, measured, variable)
    coded = np.isin(numbers.convert(table, column, ".", settings)[0], _MISSING)
    table = common.blanked(table, column, coded, "coded as unknown (999.99)", settings)
    beside = range(column + 1, min(column + 3, len(table.header)))
    for key, codes, reason in (
        ("measurementflag", ("A",), "gathered over several hours"),
        ("qualityflag", ("Q", "q", "A"), "that failed quality checks"),
    ):
        if (flags := table.find([key], beside)) is not None:
            rows = common.rows_where(table, flags, codes.__contains__)
            table = common.blanked(table, column, rows, reason, settings)
    settings.note(table.name, "NOAA leaves out most dry hours. Here they are missing, not zero.")
    readings = common.read_column(table, column, table.find(["station"]), settings)
    return replace(readings, stamps="end", span=_SPANS[table.keys[column]])
