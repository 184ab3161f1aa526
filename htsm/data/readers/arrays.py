"""NetCDF files and xarray objects: stations or small grids."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from htsm.data.readers import names, numbers
from htsm.data.readers.dates import parse_times
from htsm.data.readers.readings import Readings, check_size, choose_variable, first_repeat
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table, cell_text
from htsm.errors import InputError
from htsm.wording import count, listing, option, when

# What NetCDF leaves in a float that was never written.
_UNWRITTEN = 9.9692e36
_AXES = {
    "lon": (names.LON, ("longitude", "degrees_east")),
    "lat": (names.LAT, ("latitude", "degrees_north")),
    "x": (names.X, ("projection_x_coordinate",)),
    "y": (names.Y, ("projection_y_coordinate",)),
}


def _find(variables: dict[str, Any], keys: Sequence[str], marks: Sequence[str]) -> str | None:
    """A variable by its CF attributes, or else by its name."""
    for name, variable in variables.items():
        if any(str(variable.attrs.get(a)) in marks for a in ("cf_role", "standard_name", "units")):
            return name
    by_key = {names.key(name): name for name in variables}
    return next((by_key[key] for key in keys if key in by_key), None)


def _time_name(dataset: xr.Dataset, name: str, settings: Settings) -> str:
    vectors = {str(n): v for n, v in dataset.variables.items() if v.ndim == 1}
    if settings.time_column in (*vectors, *dataset.dims):
        return str(settings.time_column)
    found = _find(vectors, (*names.TIME, *names.YEAR), ["time"])
    found = found or next((n for n, v in vectors.items() if v.dtype.kind == "M"), None)
    found = found or next((str(d) for d in dataset.dims if names.key(str(d)) in names.TIME), None)
    if found is None or settings.time_column:
        raise InputError(
            f"{name} has no time {settings.time_column or 'dimension'}; its dimensions are "
            f"{listing(dataset.dims)}. Name it with {option('time_column')}."
        )
    return found


def _times(time: xr.DataArray, name: str, settings: Settings) -> pd.Index:
    if time.dtype.kind == "M" and not time.isnull().any():
        return pd.DatetimeIndex(time.values).round("ms").as_unit("us")
    texts = [cell_text(value) for value in time.values]
    calendar = getattr(time.values[0], "calendar", None)
    if calendar == "360_day":
        settings.note(name, "Times in a 360-day calendar are kept as labels, not as dates.")
        return pd.Index(texts)
    if calendar:
        settings.note(name, f"Dates of the {calendar} calendar are read as ordinary dates.")
    return parse_times(texts, str(time.name), name, lambda i: f"{name}, time {i + 1}", settings)


def _ragged(dataset: xr.Dataset, time: str, name: str) -> Table | None:
    """CF's ragged layouts, and plain lists of observations, as a long table."""
    along = dataset[time].dims
    owner = None
    for label, variable in dataset.variables.items():
        if variable.attrs.get("sample_dimension") == along[0]:
            owner = variable.dims[0], np.repeat(np.arange(variable.size), variable.values), label
        elif "instance_dimension" in variable.attrs and variable.dims == along:
            owner = variable.attrs["instance_dimension"], variable.values.astype(int), label
    vectors = {str(n): v for n, v in dataset.variables.items() if v.dims == along}
    if owner is None and _find(vectors, names.STATION, ["timeseries_id"]) is None:
        return None
    if owner:
        dataset = dataset.drop_vars([owner[2]]).isel({owner[0]: xr.Variable(along, owner[1])})
        vectors = {str(n): v for n, v in dataset.variables.items() if v.dims == along}
    roles = {time: "time"}
    for role, (keys, marks) in (_AXES | {"station": (names.STATION, ("timeseries_id",))}).items():
        if found := _find(vectors, keys, marks):
            roles[found] = role
    columns = {
        roles.get(n) or (f"{n} ({v.attrs['units']})" if v.attrs.get("units") else n): v.values
        for n, v in vectors.items()
    }
    if owner:
        columns.setdefault("station", owner[1] + 1)
    return Table.from_frame(pd.DataFrame(columns), name)


def read_dataset(
    dataset: xr.Dataset, name: str, variable: str | None, settings: Settings
) -> Readings | Table:
    time = _time_name(dataset, name, settings)
    along = dataset[time].dims[0]
    if not dataset.sizes[along]:
        raise InputError(f"{name} has no times. Export or download it again.")
    if (table := _ragged(dataset, time, name)) is not None:
        return table
    bounds = {v.attrs.get("bounds") or v.encoding.get("bounds") for v in dataset.variables.values()}
    measured = [
        str(label)
        for label, array in dataset.data_vars.items()
        if along in array.dims and array.dtype.kind in "iuf" and label not in (*bounds, time)
    ]
    if not measured:
        raise InputError(f"{name} has no numbers along {along}. Give a file of readings.")
    if variable is None:
        measured = [label for label in measured if dataset[label].ndim > 1] or measured
    variable = measured[choose_variable(name, measured, variable)]
    array = dataset[variable]
    space = [dim for dim in array.dims if dim != along]
    fixed = {str(n): v for n, v in dataset.variables.items() if set(v.dims) <= set(space)}
    axes = {axis: found for axis, known in _AXES.items() if (found := _find(fixed, *known))}
    label = settings.station_column if settings.station_column in fixed else None
    label = label or _find(fixed, (*names.STATION, *names.MAYBE_STATION), ["timeseries_id"])
    spanned = {dim for n in (*axes.values(), label) if n for dim in fixed[n].dims}
    long = [dim for dim in space if array.sizes[dim] > 1]
    if len(long) > 1 and (extra := [dim for dim in long if dim not in spanned]):
        raise InputError(
            f"{variable} in {name} varies along {listing(extra)}, which is neither time nor "
            "place. Select one level with xarray, and read the result."
        )
    if label is None and len(long) == 1 and str(long[0]) in fixed.keys() - axes.values():
        label = str(long[0])
    shape = {dim: array.sizes[dim] for dim in space}
    sites = int(np.prod(list(shape.values())))
    check_size(name, array.sizes[along], sites)

    def flat(key: str) -> np.ndarray:
        return np.asarray(fixed[key].set_dims(shape).values).ravel()

    if label:
        ids = [names.tidy(cell_text(value)) for value in flat(label)]
    elif len(long) > 1 and len(axes) > 1:
        first, second = (flat(key) for key in list(axes.values())[:2])
        ids = [f"{a:.7g}_{b:.7g}" for a, b in zip(first, second, strict=True)]
    else:
        ids = [str(number + 1) for number in range(sites)]
        settings.note(name, "There are no station ids, so the stations are numbered from 1.")
    times = _times(dataset[time], name, settings)
    for kind, labels in (("station", pd.Index(ids)), ("time", times)):
        if repeat := first_repeat(labels):
            raise InputError(
                f"{name}: the {kind} {when(labels[repeat[0]])} is repeated. Remove or rename one."
            )
    values = array.transpose(along, *space).values.astype(float).reshape(len(times), sites)
    values[np.isclose(values, _UNWRITTEN, rtol=1e-4)] = np.nan
    numbers.blank_codes(values, name, settings)
    numbers.refuse_infinite(values, lambda t, s: f"{name}, station {ids[s]} at {when(times[t])}")

    places = pd.DataFrame({axis: flat(key).astype(float) for axis, key in axes.items()}, ids)
    for key, other in fixed.items():
        if other.ndim and key not in (*axes.values(), label, *space) and other.dtype.kind != "M":
            cells = flat(key)
            places[key] = cells if cells.dtype.kind in "iuf" else list(map(cell_text, cells))
    if len(long) > 1 and (empty := np.isnan(values).all(axis=0)).any():
        settings.note(name, f"Left out {count(empty.sum(), 'grid cell')} with no values.")
        values, places = values[:, ~empty], places[~empty]
    units = str(array.attrs.get("units", ""))
    return Readings(name, values, times, list(places.index), places, variable, units)
