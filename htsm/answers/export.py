"""Answers as files: tables as CSV, and grids as CF NetCDF."""

import csv
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import htsm
from htsm.errors import InputError, warn
from htsm.files import check_answer_path, replacing, write_netcdf

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}


def as_table(answer: xr.Dataset | pd.DataFrame) -> pd.DataFrame:
    """One row for each combination of the main variable's labels; none for cells outside a grid."""
    if isinstance(answer, pd.DataFrame):
        return answer.reset_index()
    main = answer["log_score" if "log_score" in answer else next(iter(answer.data_vars))]
    kept = answer.drop_dims([dim for dim in answer.dims if dim not in main.dims])
    order = sorted(main.dims, key=lambda dim: dim == "period")
    table = kept.to_dataframe(order).reset_index()
    if {"lon", "lat"} <= {*main.dims} or {"x", "y"} <= {*main.dims}:
        table = table[table[main.name].notna()]
    labels = [name for name in ("lon", "lat", "x", "y") if name in table and name not in order]
    return table[list(dict.fromkeys([order[0], *labels, *table.columns]))]


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    changed = set()

    def as_text(cell: Any) -> Any:
        if isinstance(cell, str) and _FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell):
            changed.add(cell)
            return f"'{cell}"
        return cell

    words = {name: cells.map(as_text) for name, cells in table.items() if cells.dtype.kind == "O"}
    table = table.assign(**words).rename(columns=as_text)  # type: ignore[arg-type]
    # Excel needs the byte order mark to read UTF-8, and some other readers stumble on it.
    text = table.to_csv(
        index=False,
        quoting=csv.QUOTE_NONNUMERIC if words else csv.QUOTE_MINIMAL,
        lineterminator="\n",
    )
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    if changed:
        warn(
            f"In {path.name}, an apostrophe was put before {len(changed)} labels such as "
            f"{min(changed)!r}, so that a spreadsheet does not run them as formulas."
        )


def with_conventions(answer: xr.Dataset) -> xr.Dataset:
    data = answer.copy()
    gridded = {"lon", "lat"} <= {*data.dims}
    for name, variable in answer.data_vars.items():
        if variable.dtype == bool:
            flags = {
                "flag_values": np.array([0, 1], np.int8),
                "flag_meanings": f"not_{name} {name}",
            }
            data[name] = variable.astype(np.int8).assign_attrs(variable.attrs | flags)
        data[name] = data[name].assign_attrs({"grid_mapping": "crs"} if gridded else {})
        data[name].encoding = {"zlib": True, "complevel": 1} if variable.ndim else {}
    for name, coordinate in data.coords.items():
        coordinate.encoding["_FillValue"] = None
        coordinate.attrs.setdefault("long_name", str(name))
        if name in data.dims and name in ("lon", "lat", "x", "y"):
            coordinate.attrs["axis"] = "X" if name in ("lon", "x") else "Y"
    if gridded:
        data["crs"] = xr.DataArray(np.int32(0), attrs=_WGS84)
    source = f"htsm {htsm.__version__}"
    title = f"Spatial extremes of {data.attrs.get('variable') or 'a station network'}"
    facts = {
        "Conventions": "CF-1.10",
        "title": title,
        "source": source,
        "history": f"Written by {source}",
    }
    data.attrs = facts | {name: value for name, value in data.attrs.items() if value != ""}
    return data


def save(answer: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write any answer as `.csv`, or a dataset as CF `.nc`. A failure harms no earlier file."""
    if not isinstance(answer, xr.Dataset | pd.DataFrame):
        raise InputError(f"Cannot save a {type(answer).__name__}. Give a result of htsm.answers.")
    path, gridded = check_answer_path(path), isinstance(answer, xr.Dataset)
    if path.suffix.lower() not in (".csv", ".nc")[: 1 + gridded]:
        raise InputError(f"Cannot write {path.name}. End its name in .csv{' or .nc' * gridded}.")
    if isinstance(answer, pd.DataFrame) or path.suffix.lower() == ".csv":
        _write_csv(as_table(answer), path)
        return path
    write_netcdf(with_conventions(answer), path)
    return path
