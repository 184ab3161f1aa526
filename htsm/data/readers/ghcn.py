"""NOAA's GHCN-Daily: .dly files, the list of stations, and the quality flags of its CSV forms."""

import io
import re

import numpy as np
import pandas as pd

from htsm.data.readers import names
from htsm.data.readers.dates import assemble
from htsm.data.readers.readings import Readings, check_size, choose_variable, first_repeat
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.errors import InputError
from htsm.wording import count

_RECORD = re.compile(rb"\w{11}\d{6}[\w*]{4}([ \d-]{4}\d...){30}[ \d-]{4}\d.{0,3}")
_STATION = re.compile(rb"\w{11} [ \d-]{3}\.\d{4} [ \d-]{4}\.\d{4} [ \d-]{4}\.\d ")
_UNITS = (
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


def _note_failed(failed: int, name: str, settings: Settings) -> None:
    if failed:
        settings.note(name, f"Set {count(failed, 'value')} that failed quality checks to missing.")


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
    dates = assemble(*np.broadcast_arrays(year, month, np.arange(1, 32)))
    real = ~np.isnat(dates)
    cells = records["days"]["value"].astype(float)
    cells[cells == -9999] = np.nan
    failed = (records["days"]["quality"] != b" ") & ~np.isnan(cells)
    cells[failed] = np.nan
    _note_failed(int(failed.sum()), name, settings)
    divisor, units = next(((d, u) for e, d, u in _UNITS if re.fullmatch(e, element)), (1, ""))
    if divisor > 1:
        settings.note(name, f"{element} is converted from tenths to {units}.")
    sites, ids = pd.Index(records["id"].astype(str)).factorize()
    rows, times = pd.DatetimeIndex(dates[real]).factorize()
    check_size(name, len(times), len(ids))
    values = np.full((len(times), len(ids)), np.nan)
    values[rows, np.repeat(sites, real.sum(axis=1))] = cells[real] / divisor
    return Readings(name, values, times, list(ids), variable=element, units=units)


def blank_failed(table: Table, column: int, cells: np.ndarray, settings: Settings) -> None:
    """In a table from NOAA, make the values that carry a quality flag NaN in place."""
    attributes = table.find([table.keys[column] + "attributes"])
    following = range(column + 1, min(column + 3, len(table.header)))
    flags = table.find(["qflag", "qualityflag"], following)
    date, station = table.find(names.DATE), table.find([*names.STATION, "id"])
    if date is None or station is None:
        return
    if not re.fullmatch(r"(GHCND:)?[A-Z]{2}\w{9}", table.cell(0, station)):
        return
    if attributes is not None:
        # Monthly and yearly summaries lay their attributes out otherwise, and use checked days.
        if len(table.cell(0, date)) < 8:
            return
        codes, texts = table.distinct(attributes)
        texts = [(text + ",").split(",")[1].strip() for text in texts]
    elif flags is not None:
        codes, texts = table.distinct(flags)
    else:
        return
    failed = np.array([len(text) == 1 and text.isalpha() for text in texts])[codes]
    _note_failed(int((failed & ~np.isnan(cells)).sum()), table.name, settings)
    cells[failed] = np.nan
