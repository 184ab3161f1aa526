"""The Deutscher Wetterdienst's tables of readings, and its lists of stations."""

import re
from dataclasses import replace

import pandas as pd

from htsm.data.readers.agencies import common
from htsm.data.readers.layouts import interpret
from htsm.data.readers.readings import Readings
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.data.time.calendars import HOUR, MINUTE
from htsm.errors import InputError

_OVER = "((MO|MX|JA|JA_MX)_)"  # a month's or a year's mean, sum or extreme
_LEGEND = (
    (rf"LUFTTEMP.*|T[MXNG]K|{_OVER}T[TXN]|T[TDF]|TT_(TU|STD|TER)|T[TDXNM]5?_10|V_TE\d+", 1, "°C"),
    (rf"WINDGESCHWINDIGKEIT|WINDSPITZE_MAXIMUM|F[MXF]?|{_OVER}FX|F[FXNM]X?_10|FX_911", 1, "m/s"),
    (rf"NIEDERSCHLAGSHOEHE|RSK?|R1|RWS_10|R(S|TH|WH)_0[15]|{_OVER}R[RS]", 1, "mm"),
    (r"REL_FEUCHTE|UPM|RF_(TU|STD|TER|10)", 1, "%"),
    (r"LUFTDRUCK.*|DAMPFDRUCK|V?PM|P0?|PP_10|P_STD", 1, "hPa"),
    (rf"SCHNEEHOEHE|N?SHK?_TAG|{_OVER}(NSH|SH_S)", 1, "cm"),
    (rf"SONNENSCHEINDAUER|SDK|SD_10|{_OVER}SD_S", 1, "hours"),
)
# Sums and extremes over the time up to their stamp. Others are of the moment.
_SPANS = {"R1": HOUR, "FX_911": HOUR} | dict.fromkeys(["RWS_10", "FX_10", "TX_10"], 10 * MINUTE)
_LIST = re.compile(rb"Stations_id +von_datum +bis_datum +Stationshoehe +geoBreite", re.IGNORECASE)
_STATION = re.compile(r" *(\d+) +(\d{8}) +(\d{8}) +(-?\d+) +(\S+) +(\S+) +(\S+(?: \S+)*).*")


def read_table(table: Table, variable: str | None, settings: Settings) -> Readings | None:
    if table.find(["messdatum", "messdatumbeginn"]) is None:
        return None
    readings = interpret(table, variable, replace(settings, time_zone=None))
    if "messdatum" in table.keys and (span := _SPANS.get(readings.variable.upper())):
        readings = replace(readings, stamps="end", span=span)
    divisor, units = common.look_up(_LEGEND, readings.variable)
    return common.in_units(replace(readings, utc=True), divisor, units, settings)


def is_station_list(content: bytes) -> bool:
    return _LIST.match(content) is not None


def read_station_list(content: bytes, name: str) -> Table:
    """Its columns are padded with spaces, which names hold too."""
    rows = []
    for number, line in enumerate(content.decode().splitlines()[1:], 2):
        if match := _STATION.fullmatch(line):
            rows.append(match.groups())
        elif line.strip("- "):
            raise InputError(f"{name}, line {number} is not a whole station. Download it again.")
    header = ["station", "von_datum", "bis_datum", "elevation", "lat", "lon", "name"]
    return Table.from_frame(pd.DataFrame(rows, columns=header).set_index("station"), name)
