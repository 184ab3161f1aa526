"""KNMI's daily and hourly files, whose preamble states the units and sometimes the positions."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from htsm.data.readers.layouts import interpret
from htsm.data.readers.readings import Readings
from htsm.data.readers.settings import Settings
from htsm.data.readers.text import read_text
from htsm.wording import count

_HEADER = re.compile(rb"^#? *STN, *YYYYMMDD", re.MULTILINE)
_PLACE = re.compile(
    r"^# *(\d+):? +(-?\d+\.\d+) +(-?\d+\.\d+) +(-?\d+\.\d+) +(.*?)\s*$", re.MULTILINE
)
_ENGLISH = {"graden Celsius": "°C", "degrees Celsius": "°C", "procenten": "%", "uur": "hours"}


def is_knmi(content: bytes) -> bool:
    return _HEADER.search(content, 0, 200_000) is not None


def read_knmi(content: bytes, name: str, variable: str | None, settings: Settings) -> Readings:
    start = next(_HEADER.finditer(content)).start()
    preamble = content[:start].decode()
    blanked = b"\n" * preamble.count("\n") + content[start:]
    readings = interpret(read_text(blanked, name, settings, ","), variable, settings)
    values, variable = readings.values, readings.variable
    legend = re.search(rf"^#? *{re.escape(variable)} *[=:](.*)", preamble, re.MULTILINE)
    meaning = legend[1] if legend else ""
    if re.search(r"-1 (voor|for) *<", meaning) and (trace := values == -1).any():
        values = np.where(trace, 0.0, values)
        settings.note(name, f"Read -1, a trace, as 0 ({count(trace.sum(), 'value')}).")
    stated = re.search(r"\(in (0\.1 )?([^)]+)\)", meaning)
    units = _ENGLISH.get(stated[2], stated[2]) if stated else ""
    if stated and stated[1]:
        values = values / 10
        settings.note(name, f"{variable} is converted from tenths to {units}.")
    elif not legend:
        settings.note(name, f"No legend explains {variable}: its values may be in tenths.")
    places = pd.DataFrame(
        _PLACE.findall(preamble), columns=["station", "lon", "lat", "elevation", "name"]
    )
    places = places.astype(dict.fromkeys(["lon", "lat", "elevation"], float)).set_index("station")
    return replace(readings, values=values, units=units, places=places)
