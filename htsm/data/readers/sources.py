"""Paths and objects, recognised by their content and handed to the right reader."""

import glob
import gzip
import io
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd

from htsm.data.readers import excel, text
from htsm.data.readers.agencies import bom, dwd, ecad, ghcn, hpd, knmi, usgs
from htsm.data.readers.layouts import interpret
from htsm.data.readers.readings import AbsentVariable, Readings
from htsm.data.readers.settings import CALENDARS, Settings
from htsm.data.readers.table import Table
from htsm.errors import InputError
from htsm.wording import count

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    TypeError,
    LookupError,
    SyntaxError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
)


class Source(NamedTuple):
    name: str
    content: Any


def is_array(given: Any) -> bool:
    """Whether this is bare numbers, with no ids."""
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], list | tuple)
    return (
        hasattr(given, "__array__") and not hasattr(given, "attrs") and not hasattr(given, "schema")
    )


def as_frame(given: Any, name: str) -> pd.DataFrame:
    """Bare numbers in two dimensions; masked cells are missing."""
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers. Give a DataFrame.") from None
    if array.ndim != 2:
        raise InputError(f"{name} has the shape {array.shape}. Give an array of two dimensions.")
    return pd.DataFrame(array, pd.RangeIndex(1, len(array) + 1))


def expand(given: Any, name: str) -> list[Source]:
    """One source, a pattern, a list of them, or a mapping from names to them."""
    if isinstance(given, str | os.PathLike):
        path = os.path.expanduser(given)
        matches = [] if os.path.exists(path) else sorted(glob.glob(path))
        folder = os.path.dirname(path)
        if (
            not matches
            and glob.has_magic(path)
            and os.path.isdir(folder)
            and not os.access(folder, os.R_OK)
        ):
            raise InputError(f"Cannot read the folder {folder}: permission denied. Ask for access.")
        return [Source(str(match), Path(match)) for match in matches or [path]]
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        found = [Source(str(k), s.content) for k, v in given.items() for s in expand(v, str(k))]
    elif isinstance(given, list | tuple | Iterator) and not hasattr(given, "read"):
        found = [s for i, part in enumerate(given, 1) for s in expand(part, f"{name} {i}")]
    elif hasattr(given, "read"):
        content = given.read()
        found = [Source(name, content.encode() if isinstance(content, str) else content)]
    else:
        found = [Source(name, given)]
    if not found:
        raise InputError(f"The list of {name} is empty. Give at least one file.")
    return found


@contextmanager
def _opening(name: str, kind: str) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"Cannot read {name} as {kind} ({reason}). If it is damaged or cut short, download "
            "it again; otherwise export it as CSV."
        ) from None


def _bytes(source: Source) -> bytes:
    """The content; of a NetCDF file, which is opened lazily, only its start."""
    content = source.content
    if isinstance(content, Path):
        if os.path.isdir(content):
            raise InputError(f"{content} is a folder. Name its files, as in {content / '*.csv'}.")
        try:
            with content.open("rb") as file:
                start = file.read(4)
                content = start if start in _NETCDF else start + file.read()
        except OSError as error:
            raise InputError(f"Cannot read {content}: {error.strerror}. Check the path.") from None
    if not isinstance(content, bytes):
        raise InputError(
            f"Cannot read {source.name} from a {type(content).__name__}. Give a path, a pandas "
            "DataFrame, an xarray object or a NumPy array."
        )
    if content.startswith(b"\x1f\x8b"):
        with _opening(source.name, "gzip"):
            return gzip.decompress(content)
    return content


def _typed_table(content: bytes, name: str, stations: bool, settings: Settings) -> Table | None:
    if content.startswith(b"PAR1"):
        with _opening(name, "Parquet"):
            return Table.from_frame(pd.read_parquet(io.BytesIO(content)), name)
    if content.startswith(b"PK\x03\x04") and b"xl/" in content:
        with _opening(name, "an Excel workbook"):
            return excel.read_workbook(content, name, stations, settings)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{name} is a zip archive, or a spreadsheet in a format other than .xlsx. "
            "Unpack it, or save it as .xlsx or CSV."
        )
    return None


def _frame(content: Any) -> pd.DataFrame | None:
    if isinstance(content, pd.Series):
        stacked = content.index.nlevels > 1
        return content.to_frame("value" if stacked and content.name is None else content.name)
    return content if isinstance(content, pd.DataFrame) else None


def _with_calendar(frame: pd.DataFrame, settings: Settings) -> Settings:
    """A climate model's dates carry their own."""
    first = frame.index[0] if isinstance(frame.index[0], tuple) else frame.index[:1]
    dates = [cell for cell in (*first, *frame.iloc[0]) if isinstance(cell, cftime.datetime)]
    return replace(settings, calendar=CALENDARS[dates[0].calendar]) if dates else settings


def read_table(source: Source, stations: bool, settings: Settings) -> Table:
    """A table of stations, or of covariates in time."""
    if (frame := _frame(source.content)) is not None:
        return Table.from_frame(frame, source.name)
    content = _bytes(source)
    if content.startswith(_NETCDF):
        raise InputError(
            f"{source.name} is NetCDF, which can only hold the readings. Give a table."
        )
    if table := _typed_table(content, source.name, stations, settings):
        return table
    content = text.to_utf8(content, source.name, settings)
    if ghcn.is_station_list(content):
        return ghcn.read_station_list(content, source.name)
    if dwd.is_station_list(content):
        return dwd.read_station_list(content, source.name)
    return text.read_text(content, source.name, settings)


def _from_xarray(data: Any, name: str, variable: str | None, settings: Settings) -> Readings:
    from htsm.data.readers.cf.layouts import read_dataset

    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or name)
    with _opening(name, "CF data"):
        return read_dataset(data, name, variable, settings)


def _from_table(table: Table, variable: str | None, settings: Settings) -> Readings:
    for agency in (ecad, knmi, dwd, bom, usgs, hpd, ghcn):
        if (found := agency.read_table(table, variable, settings)) is not None:
            return found
    return interpret(table, variable, settings)


def _from_sections(
    tables: Iterator[Table], name: str, variable: str | None, settings: Settings
) -> list[Readings]:
    parts, lacking = [], []
    for table in tables:
        try:
            parts.append(_from_table(table, variable, settings))
        except AbsentVariable as error:
            lacking.append(error)
    if not parts:
        raise lacking[0] if lacking else InputError(f"{name} has no readings. Download it again.")
    if lacking:
        settings.note(name, f"Left out {count(len(lacking), 'site')} with no {variable}.")
    return parts


def read_source(source: Source, variable: str | None, settings: Settings) -> list[Readings]:
    name = source.name
    if (frame := _frame(source.content)) is not None:
        return [
            _from_table(Table.from_frame(frame, name), variable, _with_calendar(frame, settings))
        ]
    if hasattr(source.content, "coords"):
        return [_from_xarray(source.content, name, variable, settings)]
    content = _bytes(source)
    if content.startswith(_NETCDF):
        import xarray as xr

        target = source.content if len(content) == 4 else io.BytesIO(content)
        engine = "scipy" if content.startswith(b"CDF") else "h5netcdf"
        with _opening(name, "NetCDF"), warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            with xr.open_dataset(target, engine=engine, decode_times=False) as dataset:
                return [_from_xarray(dataset, name, variable, settings)]
    if table := _typed_table(content, name, False, settings):
        return [_from_table(table, variable, settings)]
    content = text.to_utf8(content, name, settings)
    if ghcn.is_daily(content):
        return [ghcn.read_daily(content, name, variable, settings)]
    if usgs.is_rdb(content):
        return _from_sections(usgs.sections(content, name, settings), name, variable, settings)
    if knmi.is_knmi(content):
        table = knmi.as_table(content, name, settings)
    elif ghcn.is_headerless(content):
        table = ghcn.with_header(content, name, settings)
    else:
        table = text.read_text(content, name, settings)
    del content
    return [_from_table(table, variable, settings)]
