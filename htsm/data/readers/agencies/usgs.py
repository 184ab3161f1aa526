"""The US Geological Survey's RDB tables: daily values, instantaneous values and annual peaks."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from htsm.data.readers import names
from htsm.data.readers.agencies import common
from htsm.data.readers.readings import Readings, choose_variable
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.data.readers.text import read_text
from htsm.wording import count, listing

_HEADER = re.compile(rb"^agency_cd\tsite_no\t", re.MULTILINE)
_SERIES = re.compile(r"X?\d+_(\d{5}(?:_\d{5})?)")  # its id, the parameter, and any statistic
_LEGEND = (
    ("00060.*|72137.*|PEAK_VA", 1, "ft3/s"),
    ("00065.*|00062.*|72019.*|6261[0-5].*|6262[01].*|63160.*|(AG_)?GAGE_HT", 1, "ft"),
    ("00045.*", 1, "in"),
    ("000[12]0.*", 1, "°C"),
    ("00035.*", 1, "mph"),
)
_ZONES = {"UTC": 0, "GMT": 0, "AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9}
_ZONES |= {"HST": -10, "SST": -11, "GST": 10, "CHST": 10}
_ZONES |= {name[:-2] + "DT": hours + 1 for name, hours in _ZONES.items() if name.endswith("ST")}
_NO_VALUE = r"Ice|Eqp|Ssn|Bkw|Dis|Rat|Mnt|Fld|Pr|Dry|Tst|Pmp|ZFl|\*+"
_PEAK_CODES = {
    "3": "after a dam's failure",
    "4": "less than stated",
    "8": "greater than stated",
    "7": "historic, from outside the systematic record",
    "5": "affected by regulation",
    "6": "affected by regulation",
}


def is_rdb(content: bytes) -> bool:
    return _HEADER.search(content, 0, 2_000_000) is not None


def sections(content: bytes, name: str, settings: Settings) -> Iterator[Table]:
    """Each site may have a header of its own, and one without readings has nothing below it."""
    content = re.sub(rb"(?m)^#[^\r\n]*", b"", content)
    starts = [match.start() for match in _HEADER.finditer(content)]
    line = 1 + content.count(b"\n", 0, starts[0])
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        section = content[start:end]
        if section.strip().count(b"\n") > 1 or len(starts) == 1:
            yield read_text(section, name, settings, "\t", line)
        line += section.count(b"\n")


def _water_years(table: Table, column: int, settings: Settings) -> Table:
    """A water year ends on 30 September. Old peaks have 00 for a month or day that is unknown."""
    codes, dates = table.distinct(column)
    found = [re.fullmatch(r"(\d{4})(?:-(\d\d)(?:-(\d\d))?)?", date) for date in dates]
    if not all(found):
        return table
    parts = np.array([[int(part or 0) for part in match.groups()] for match in found if match])
    note = "Peaks are labelled by their water year, which ends on 30 September."
    if vague := [date for date, row in zip(dates, parts, strict=True) if not row.all()]:
        note += f" Dates with no month or day ({listing(vague, 4)}) count in the year they show."
    settings.note(table.name, note)
    years = (parts[:, 0] + (parts[:, 1] >= 10))[codes]
    return table.with_column("water year", list(map(str, years)))


def _peaks(table: Table, variable: str | None, settings: Settings) -> tuple[Table, int, Settings]:
    measured = [j for j, key in enumerate(table.keys) if key in ("peakva", "gageht", "aggageht")]
    column = common.choose_column(table, measured, variable or table.header[measured[0]])
    if table.keys[column] == "peakva" and "peakcd" in table.keys:
        for code, meaning in _PEAK_CODES.items():
            flags = table.keys.index("peakcd")
            rows = common.rows_where(table, flags, re.compile(rf"\b{code}\b").search)
            if rows.any():
                peaks = count(rows.sum(), "peak")
                settings.note(table.name, f"Kept {peaks} with the code {code}: {meaning}.")
    dated = _water_years(table, table.keys.index("peakdt"), settings)
    time = "water year" if dated is not table else table.header[table.keys.index("peakdt")]
    return dated, column, replace(settings, time_column=time)


def _series(table: Table, variable: str | None, settings: Settings) -> tuple[Table, int]:
    """A series' id differs from site to site, so it goes by its parameter and statistic."""
    found = {j: m[1] for j, name in enumerate(table.header) if (m := _SERIES.fullmatch(name))}
    codes, full = list(found.values()), [table.header[j] for j in found]
    if variable in full or len(set(codes)) < len(codes):
        column = list(found)[choose_variable(table.name, full, variable)]
    else:
        begun = [code for code in codes if variable and code.startswith(variable)]
        wanted = begun[0] if len(begun) == 1 else variable
        column = list(found)[choose_variable(table.name, codes, wanted)]
    coded = common.rows_where(table, column, re.compile(_NO_VALUE).fullmatch)
    table = common.blanked(table, column, coded, "given as a code, such as Ice,", settings)
    if (flags := table.find([table.keys[column] + "cd"])) is not None:
        for marks, meaning in (("P", "provisional"), ("e", "estimated"), ("<>", "only a bound")):
            rows = common.rows_where(
                table, flags, re.compile(rf"(^|[:, ])[{marks}]($|[:, ])").search
            )
            if kept := (rows & ~coded).sum():
                settings.note(table.name, f"Kept {count(kept, 'value')} marked {meaning}.")
    time, zone = table.find(names.DATE), table.find(["tzcd"])
    if time is not None and zone is not None:
        (at, times), (of, zones) = table.distinct(time), table.distinct(zone)
        ends = [f"{_ZONES[z.upper()]:+03}:00" if z.upper() in _ZONES else f" {z}" for z in zones]
        stamps = np.array(times, object)[at] + np.array(ends, object)[of]
        table = table.renamed(time, "").with_column(table.header[time], stamps)
        table = table.blanked(time, np.ones(len(at), bool))
    return table.renamed(column, found[column]), column


def read_table(table: Table, variable: str | None, settings: Settings) -> Readings | None:
    if (station := table.find(["siteno"])) is None:
        return None
    if {"peakdt", "peakva"} <= set(table.keys):
        table, column, settings = _peaks(table, variable, settings)
    elif any(map(_SERIES.fullmatch, table.header)):
        table, column = _series(table, variable, settings)
    else:
        return None
    readings = common.read_column(table, column, station, settings)
    return common.in_units(readings, *common.look_up(_LEGEND, readings.variable), settings)
