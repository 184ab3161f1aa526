"""A raster's layers at the cells of a grid."""

import os
from typing import Any

import numpy as np
import xarray as xr

from htsm.data.positions import unwrapped
from htsm.data.readers import names as spellings
from htsm.errors import InputError


def _layers(raster: Any, names: tuple[str, str]) -> xr.Dataset:
    if isinstance(raster, str | os.PathLike):
        try:
            raster = xr.load_dataset(raster, decode_times=False)
        except (OSError, ValueError):
            raise InputError(f"Cannot read the raster {raster}. Give a NetCDF file.") from None
    if isinstance(raster, xr.DataArray) and raster.name is not None:
        raster = raster.to_dataset()
    if not isinstance(raster, xr.Dataset):
        raise InputError("The raster must be a NetCDF file, a dataset or a named data array.")
    spelled = dict.fromkeys(spellings.LON, "lon") | dict.fromkeys(spellings.LAT, "lat")
    keys = {dim: spellings.key(str(dim)) for dim in raster.dims}
    raster = raster.rename({d: spelled[k] for d, k in keys.items() if spelled.get(k, d) != d})
    raster = raster.squeeze([d for d, n in raster.sizes.items() if n == 1 and d not in names])
    layers = [name for name in raster.data_vars if {*raster[name].dims} == {*names}]
    if not layers or "area" in layers:
        raise InputError(
            f"The raster needs a variable on the axes {' and '.join(names)} alone, and none named "
            "area. Select one time or level of it."
        )
    return raster[layers].reset_coords(drop=True)


def _between(axis: np.ndarray, wanted: np.ndarray, circular: bool) -> list[tuple[Any, Any]]:
    """The index and the weight of the pixel on either side. A pixel reaches half a step out."""
    at, index = np.unique(unwrapped(axis) if circular else axis, return_index=True)
    step = np.diff(at).max() if len(at) > 1 else 0.0
    if circular:
        wanted = (wanted - at[0] + step / 2) % 360 + at[0] - step / 2
        if at[-1] - at[0] + 1.5 * step > 360:
            wanted = (wanted - at[0]) % 360 + at[0]
            at, index = np.append(at, max(at[0] + 360, at[-1])), np.append(index, index[0])
    place = np.interp(wanted, at, np.arange(len(at)))
    covered = np.abs(wanted - np.clip(wanted, at[0], at[-1])) <= step / 2
    below, share = np.floor(place).astype(int), place % 1
    above = np.minimum(below + 1, len(at) - 1)
    return [(index[below], covered * (1 - share)), (index[above], covered * share)]


def sampled(raster: Any, cells: xr.Dataset, names: tuple[str, str]) -> dict[str, xr.Variable]:
    """Bilinear, among the pixels that have a value: land beside the sea takes the land's."""
    layers = _layers(raster, names)
    across, along = (
        _between(layers[name].to_numpy().astype(float), cells[name].to_numpy(), name == "lon")
        for name in names
    )
    found = {}
    for name, layer in layers.items():
        pixels = layer.transpose(*names[::-1]).to_numpy()
        values = np.array([pixels[np.ix_(j, i)] for i, _ in across for j, _ in along], float)
        weights = np.array([np.outer(v, u) for _, u in across for _, v in along]) * ~np.isnan(
            values
        )
        total = weights.sum(axis=0)
        mean = (weights * np.nan_to_num(values)).sum(axis=0) / np.where(total > 0, total, np.nan)
        found[str(name)] = xr.Variable(names[::-1], mean, layer.attrs)
    return found
