"""KNMI's daily, hourly and rain-gauge files, whose preamble may state units and positions."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from htsm.data import units
from htsm.data.readers.agencies import common
from htsm.data.readers.layouts import interpret
from htsm.data.readers.readings import Readings
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.data.readers.text import read_text
from htsm.data.time.calendars import HOUR
from htsm.wording import count

_HEADER = re.compile(rb"^#? *STN, *YYYYMMDD", re.MULTILINE)
_PLACE = re.compile(
    r"^# *(\d+):? +(-?\d+\.\d+) +(-?\d+\.\d+) +(-?\d+\.\d+) +(.*?)\s*$", re.MULTILINE
)
_TENTHS = r"(0[.,]1 +|tienden? +|tenths of +)"
# For a file that has lost its preamble.
_LEGEND = (
    ("RH|RHX|RD|EV24", 10, "mm"),
    ("T|TD|TG|TN|TX|T10N?", 10, "°C"),
    ("FG|FH|FF|FX|FXX|FHX|FHN|FHVEC", 10, "m/s"),
    ("P|PG|PX|PN", 10, "hPa"),
    ("SQ|DR", 10, "hours"),
    ("U|UG|UX|UN|SP", 1, "%"),
)
_SNOW_CODES = (997, 998, 999)  # a dusting, a broken cover and drifts, where others are depths


def is_knmi(content: bytes) -> bool:
    return _HEADER.search(content, 0, 200_000) is not None


def as_table(content: bytes, name: str, settings: Settings) -> Table:
    """The preamble may be longer than any title, and has commas of its own."""
    start = next(_HEADER.finditer(content)).start()
    preamble = content[:start].decode()
    table = read_text(content[start:], name, settings, ",", preamble.count("\n") + 1)
    return replace(table, preamble=preamble)


def _scale(meaning: str, variable: str) -> tuple[int, str]:
    usual = common.look_up(_LEGEND, variable)
    stated = re.search(rf"\((?:in +{_TENTHS}?|{_TENTHS})([^)]+)\)", meaning)
    if stated:
        return 10 if stated[1] or stated[2] else 1, units.usual_spelling(stated[3])
    return usual if not meaning or re.search(_TENTHS, meaning) else (1, usual[1])


def read_table(table: Table, variable: str | None, settings: Settings) -> Readings | None:
    if not {"stn", "yyyymmdd"} <= set(table.keys):
        return None
    if (hour := table.find(["hh", "h"])) is not None:
        table = table.renamed(hour, "HH")
    readings = interpret(table, variable, replace(settings, time_zone=None))
    values, variable = readings.values, readings.variable
    entry = rf"^#? *{re.escape(variable)} *[=:](.*(?:\n#? {{4,}}[^=:\n]*$)*)"
    legend = re.search(entry, table.preamble, re.MULTILINE)
    meaning = legend[1] if legend else ""
    traced = re.search(r"-1 (voor|for) *<", meaning) or variable.upper() in ("RH", "RHX", "SQ")
    if traced and (trace := values == -1).any():
        values = np.where(trace, 0.0, values)
        settings.note(table.name, f"Read -1, a trace, as 0 ({count(trace.sum(), 'value')}).")
    if variable.upper() == "SX" and (coded := np.isin(values, _SNOW_CODES)).any():
        values = np.where(coded, np.nan, values)
        settings.note(table.name, f"Set {count(coded.sum(), 'code')} for patchy snow to missing.")
    places = pd.DataFrame(
        _PLACE.findall(table.preamble), columns=["station", "lon", "lat", "elevation", "name"]
    )
    places = places.astype(dict.fromkeys(["lon", "lat", "elevation"], float)).set_index("station")
    readings = replace(readings, values=values, places=places if len(places) else readings.places)
    if hour is not None:
        readings = replace(readings, stamps="end", span=HOUR, utc=True)
    return common.in_units(readings, *_scale(meaning, variable), settings)
