"""From files to a checked network."""

import os

import pandas as pd

from htsm.data.network import Network
from htsm.errors import InputError


def read(
    observations: str | os.PathLike[str], stations: str | os.PathLike[str] | None = None
) -> Network:
    """Read a table with one row for each time and one column for each station."""
    table = pd.read_csv(observations, index_col=0, float_precision="round_trip")
    times = table.index
    if not pd.api.types.is_numeric_dtype(times):
        times = pd.to_datetime(times, format="ISO8601")
    places = pd.DataFrame(index=table.columns)
    if stations is not None:
        places = pd.read_csv(stations, dtype={"station": str}).set_index("station")
        absent = table.columns.difference(places.index)
        if len(absent):
            raise InputError(f"{stations} lacks the station {absent[0]}. Add a row for it.")
        places = places.loc[table.columns]
    return Network(table.to_numpy(float), times.rename("time"), places.rename_axis("station"))
