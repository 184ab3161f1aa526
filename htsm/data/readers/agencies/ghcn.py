"""NOAA's GHCN-Daily: .dly files, the list of stations, and its several CSV forms."""

import io
import re

import numpy as np
import pandas as pd

from htsm.data.readers import names, numbers
from htsm.data.readers.agencies import common
from htsm.data.readers.columns import candidates
from htsm.data.readers.layouts import interpret
from htsm.data.readers.readings import Readings, check_size, choose_variable, first_repeat
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.data.readers.text import read_text
from htsm.data.time.calendars import assemble
from htsm.errors import InputError
from htsm.wording import count

_RECORD = re.compile(rb"\w{11}\d{6}[\w*]{4}([ \d-]{4}\d...){30}[ \d-]{4}\d.{0,3}")
_STATION = re.compile(rb"\w{11} [ \d-]{3}\.\d{4} [ \d-]{4}\.\d{4} [ \d-]{4}\.\d ")
_ID = re.compile(r"(GHCND:)?[A-Z]{2}[0-9CEMNRSW]\w{8}")
_HEADERLESS = re.compile(rb"\s*[A-Z]{2}\w{9}([,;\t])\d{8}\1[A-Z][\w*]{3}\1-?\d+(\1.?){3}\1")
_HEADER = b"ID DATE ELEMENT DATA_VALUE M_FLAG Q_FLAG S_FLAG OBS_TIME\n"
_FAILED = "that failed quality checks"
_LEGEND = (
    (r"TMAX|TMIN|TAVG|TAXN|TOBS|MDTN|MDTX|MNPN|MXPN|ADPT|AWBT|S[NX]\d\d", 10, "°C"),
    (r"PRCP|MDPR|EVAP|MDEV|WESD|WESF|THIC", 10, "mm"),
    (r"AWND|WSF.", 10, "m/s"),
    (r"ASLP|ASTP", 10, "hPa"),
    (r"SNOW|SNWD", 1, "mm"),
    (r"RHAV|RHMN|RHMX", 1, "%"),
)


def is_daily(content: bytes) -> bool:
    return _RECORD.match(content) is not None


def is_station_list(content: bytes) -> bool:
    return _STATION.match(content) is not None


def read_station_list(content: bytes, name: str) -> Table:
    spans = {
        "station": (0, 11),
        "lat": (12, 20),
        "lon": (21, 30),
        "elevation": (31, 37),
        "name": (41, 71),
    }
    frame = pd.read_fwf(
        io.BytesIO(content), colspecs=list(spans.values()), names=list(spans), dtype=str
    )
    return Table.from_frame(frame, name)


def is_headerless(content: bytes) -> bool:
    return _HEADERLESS.match(content) is not None


def with_header(content: bytes, name: str, settings: Settings) -> Table:
    separator = next(_HEADERLESS.finditer(content))[1]
    return read_text(_HEADER.replace(b" ", separator) + content, name, settings, None, 0)


def read_daily(content: bytes, name: str, variable: str | None, settings: Settings) -> Readings:
    """Each line is an id, a month, an element, and 31 days of a value and three flags."""
    lines = [(n, line) for n, line in enumerate(content.splitlines(), 1) if line.strip()]
    for number, line in lines:
        if not _RECORD.fullmatch(line.rstrip()):
            raise InputError(f"{name}, line {number} is not a whole record. Download it again.")
    elements = list(dict.fromkeys(line[17:21].decode() for _, line in lines))
    element = elements[choose_variable(name, elements, variable)]
    lines = [(n, line.ljust(269)[:269]) for n, line in lines if line[17:21] == element.encode()]
    if repeat := first_repeat(pd.Index([line[:17] for _, line in lines])):
        raise InputError(f"{name}, line {lines[repeat[1]][0]}: the month is repeated. Remove one.")
    day = [("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")]
    layout = [("id", "S11"), ("year", "S4"), ("month", "S2"), ("element", "S4"), ("days", day, 31)]
    records = np.frombuffer(b"".join(line for _, line in lines), np.dtype(layout))
    year, month = (records[part].astype(int)[:, None] for part in ("year", "month"))
    dates = assemble(year, month, np.arange(1, 32))
    real = ~np.isnat(dates)
    cells = records["days"]["value"].astype(float)
    cells[cells == -9999] = np.nan
    failed = (records["days"]["quality"] != b" ") & ~np.isnan(cells)
    cells[failed] = np.nan
    if failed.any():
        settings.note(name, f"Set {count(failed.sum(), 'value')} {_FAILED} to missing.")
    sites, ids = pd.Index(records["id"].astype(str)).factorize()
    rows, times = pd.DatetimeIndex(dates[real]).factorize()
    check_size(name, len(times), len(ids))
    values = np.full((len(times), len(ids)), np.nan)
    values[rows, np.repeat(sites, real.sum(axis=1))] = cells[real]
    readings = Readings(name, values, times, list(ids), variable=element)
    return common.in_units(readings, *common.look_up(_LEGEND, element), settings)


def _without_failed(table: Table, column: int, settings: Settings) -> Table:
    """The quality flag has a column, or is the second of the attributes."""
    following = range(column + 1, min(column + 3, len(table.header)))
    attributes = table.find([table.keys[column] + "attributes", "attributes"])
    flags = table.find(["qflag", "qualityflag", "flq"], None if _is_long(table) else following)
    if attributes is not None:
        failed = common.rows_where(table, attributes, re.compile(r"[^,]*, *[A-Za-z] *(,|$)").match)
    elif flags is not None:
        failed = common.rows_where(table, flags, re.compile("[A-Za-z]").fullmatch)
    else:
        return table
    return common.blanked(table, column, failed, _FAILED, settings)


def _is_long(table: Table) -> bool:
    return table.find(names.ELEMENT) is not None and table.find(names.VALUE) is not None


def _in_tenths(table: Table, settings: Settings) -> bool | None:
    """Of a table with a column for each element; None where it does not show.

    Climate Data Online writes rain and wind with decimals, in any units, but °F without.
    """
    proven, described = False, any(re.search("name$|attributes$", key) for key in table.keys)
    measured = [j for j, name in enumerate(table.header) if common.look_up(_LEGEND, name)[0] > 1]
    mark = numbers.decimal_mark(table, measured, settings)
    for j, name in enumerate(table.header):
        divisor, units = common.look_up(_LEGEND, name)
        if divisor > 1:
            values = numbers.convert(table, j, mark, settings)[0]
            values = values[np.isfinite(values) & (values != -9999)]
            if common.has_decimals(values):
                return False
            hottest = 140  # °F
            proven |= bool(
                values.any() if units != "°C" else np.median(values.tolist() or 0) > hottest
            )
    return (proven and described and "STATION" in table.header) or None


def read_table(table: Table, variable: str | None, settings: Settings) -> Readings | None:
    date, station = table.find(names.DATE), table.find([*names.STATION, "id"])
    if date is None or station is None or not _ID.fullmatch(table.cell(0, station)):
        return None
    # Monthly and yearly summaries lay their attributes out otherwise, and use checked days.
    if re.fullmatch(r"\d{4}(\W?\d\d)?|[A-Za-z]{3}\W\d\d", table.cell(0, date)):
        return None
    element, column = table.find(names.ELEMENT), table.find(names.VALUE)
    if element is not None and column is not None:
        codes, elements = table.distinct(element)
        chosen = choose_variable(table.name, elements, variable)
        table = _without_failed(table.take(np.flatnonzero(codes == chosen)), column, settings)
        tenths = True if "qflag" in table.keys else None
        table = table.renamed(element, "").renamed(column, elements[chosen])
    elif column is not None:
        return interpret(_without_failed(table, column, settings), variable, settings)
    elif others := candidates(table, range(len(table.header))):
        if variable and names.choose(variable, [table.header[j] for j in others]) is None:
            return None
        column = common.choose_column(table, others, variable)
        table = _without_failed(table, column, settings)
        tenths = _in_tenths(table, settings)
    else:
        return None
    readings = common.read_column(table, column, station, settings)
    divisor, units = common.look_up(_LEGEND, readings.variable)
    if tenths:
        return common.in_units(readings, divisor, units, settings)
    if units and not readings.units:
        whole = divisor > 1 and tenths is None and not common.has_decimals(readings.values)
        choices = f"standard units, metric ones or tenths of {units}" if whole else ""
        settings.note(
            table.name,
            f"{readings.variable} is kept as written. NOAA states no units: it may be in "
            f"{choices or 'standard or metric ones'}, as it was ordered.",
        )
    return readings
