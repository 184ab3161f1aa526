"""What the tables of the Deutscher Wetterdienst leave unsaid."""

import re

import pandas as pd

from htsm.data.readers import names
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table

_UNITS = (
    (r"LUFTTEMP.*|T[MXNG]K", "°C"),
    (r"WINDGESCHWINDIGKEIT|WINDSPITZE_MAXIMUM|FM|FX", "m/s"),
    (r"NIEDERSCHLAGSHOEHE|RSK?", "mm"),
    (r"REL_FEUCHTE|UPM", "%"),
)


def units(table: Table, variable: str) -> str:
    if "messdatum" not in table.keys:
        return ""
    return next((units for name, units in _UNITS if re.fullmatch(name, variable.upper())), "")


def latest_positions(stations: pd.DataFrame, source: str, settings: Settings) -> pd.DataFrame:
    """A station's history has one row for each move; keep the last."""
    columns = {names.key(column): column for column in stations.columns}
    if "vondatum" not in columns:
        return stations
    if stations.index.has_duplicates:
        settings.note(source, "A station with several periods is placed where it was last.")
    stations = stations.sort_values(columns["vondatum"], kind="stable")
    english = {"stationshoehe": "elevation", "stationsname": "name"}
    return (
        stations[~stations.index.duplicated(keep="last")]
        .drop(columns=[columns[key] for key in ("vondatum", "bisdatum") if key in columns])
        .rename(columns={columns[key]: word for key, word in english.items() if key in columns})
    )
