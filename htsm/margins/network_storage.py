"""A network as plain NetCDF variables, and back. The layout is in docs/file-data.md."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from htsm.data.network import Network


def variable_name(prefix: str, name: Any, taken: Any) -> str:
    """A legal and unused NetCDF name for a user's column."""
    result = f"{prefix}_{re.sub(r'[^A-Za-z0-9_]', '_', str(name))[:100]}"
    while result in taken:
        result += "_"
    return result


def coordinates(network: Network) -> dict[str, xr.Variable]:
    return {
        "time": _encode("time", network.times),
        "station": _encode("station", network.stations.index),
    }


def network_to_datasets(network: Network) -> tuple[xr.Dataset, xr.Dataset]:
    """The readings, and the columns of the station and time tables."""
    about = {"long_name": network.variable, "reading_units": network.units}
    reading = xr.Variable(("time", "station"), network.values, about, {"zlib": True})
    observed = xr.Dataset({"reading": reading}, coordinates(network))
    observed.attrs["notes"] = json.dumps(network.notes)
    if network.season_limits is not None:
        observed.attrs["season_limits"] = json.dumps(network.season_limits, default=int)

    constant = xr.Dataset(coords=coordinates(network))
    for dim, table in (("station", network.stations), ("time", network.time_covariates)):
        if table is not None:
            names = []
            for label, column in table.items():
                names.append(variable_name(dim, label, constant.variables))
                constant[names[-1]] = _encode(dim, column)
            constant.attrs[f"{dim}_columns"] = json.dumps(names)
    return observed, constant


def network_from_datasets(observed: xr.Dataset, constant: xr.Dataset) -> Network:
    def table(dim: str) -> pd.DataFrame:
        columns = [_decode(constant[name]) for name in json.loads(constant.attrs[f"{dim}_columns"])]
        frame = pd.DataFrame(
            {column.name: column for column in columns}, index=range(len(index[dim]))
        )
        return frame.set_axis(index[dim])

    index = {dim: pd.Index(_decode(observed[dim])) for dim in ("time", "station")}
    reading = observed["reading"]
    season = json.loads(observed.attrs.get("season_limits", "null"))
    return Network(
        values=np.array(reading.transpose("time", "station")),
        times=index["time"],
        stations=table("station"),
        time_covariates=table("time") if "time_columns" in constant.attrs else None,
        variable=str(reading.attrs["long_name"]),
        units=str(reading.attrs["reading_units"]),
        notes=tuple(json.loads(observed.attrs["notes"])),
        season_limits=season and (tuple(season[0]), tuple(season[1])),
    )


def _encode(dim: str, column: pd.Series | pd.Index) -> xr.Variable:
    """Numbers, booleans and dates keep their type. Anything else is stored as text."""
    series = pd.Series(column).reset_index(drop=True)
    attrs = {} if column.name is None else {"long_name": str(column.name)}
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        attrs["time_zone"] = str(series.dt.tz)
        series = series.dt.tz_convert(None)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufM":
        return xr.Variable(dim, series.to_numpy(), attrs)
    if pd.api.types.is_numeric_dtype(series):
        return xr.Variable(dim, series.to_numpy(float, na_value=np.nan), attrs)
    gaps = series.isna().to_numpy()
    if gaps.any():
        attrs["missing_rows"] = json.dumps(np.flatnonzero(gaps).tolist())
    text = ["" if gap else str(value) for value, gap in zip(series, gaps, strict=True)]
    return xr.Variable(dim, np.array(text, object), attrs)


def _decode(variable: xr.DataArray) -> pd.Series:
    values, name = np.array(variable), variable.attrs.get("long_name")
    if values.dtype.kind in "biufM":
        series = pd.Series(values, name=name)
        if "time_zone" in variable.attrs:
            return series.dt.tz_localize("UTC").dt.tz_convert(variable.attrs["time_zone"])
        return series
    gaps = set(json.loads(variable.attrs.get("missing_rows", "[]")))
    return pd.Series([None if row in gaps else str(v) for row, v in enumerate(values)], name=name)
