"""The fit file: NetCDF groups that ArviZ opens as they are. See docs/file-format.md."""

import json
import os
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import htsm
from htsm.errors import InputError
from htsm.files import write_netcdf
from htsm.margins.peaks import Peaks
from htsm.margins.storage import peaks_to_datasets

FORMAT_VERSION = 1
_GROUPS = ("posterior", "sample_stats", "parts", "latent", "observed_data", "constant_data")

Groups = dict[str, xr.Dataset]


def library_versions() -> dict[str, str]:
    names = ("jax", "jaxlib", "numpyro", "arviz", "numpy", "scipy", "xarray")
    return {"htsm": htsm.__version__} | {name: metadata.version(name) for name in names}


def _labelled(
    arrays: Mapping[str, np.ndarray], draws: np.ndarray, data: xr.Dataset, dims_of: Any
) -> xr.Dataset:
    group = xr.Dataset({k: (("chain", "draw", *dims_of(k, v)), v) for k, v in arrays.items()})
    shared = {name: data[name] for name in ("time", "station") if name in group.dims}
    return group.assign_coords({"chain": np.arange(group.sizes["chain"]), "draw": draws, **shared})


def to_groups(
    peaks: Peaks,
    record: dict[str, Any],
    draws: Mapping[str, Mapping[str, np.ndarray]],
    fields: Mapping[str, np.ndarray],
    field_draws: np.ndarray,
    state: Mapping[str, np.ndarray],
) -> Groups:
    """Label a run's arrays, each (chains, draws, ...). `field_draws` numbers the kept fields."""
    groups = peaks_to_datasets(peaks)
    data, (replicates, sites) = groups["observed_data"], peaks.kind.shape
    numbers = np.arange(draws["parts"]["free"].shape[1])

    def generic(name: str, value: np.ndarray) -> tuple[str, ...]:
        if value.shape[2:] == (sites,) and sites != replicates:
            return ("station",)
        return tuple(f"{name}_dim_{axis}" for axis in range(value.ndim - 2))

    def of_part(name: str, value: np.ndarray) -> tuple[str, ...]:
        return ("coordinate",) if name == "free" else ("station",)[: value.ndim - 2]

    order = [name for name in record["parameters"] if name in draws["posterior"]]
    posterior = {name: draws["posterior"][name] for name in order} or {
        "free": draws["parts"]["free"]
    }
    groups["posterior"] = _labelled(posterior, numbers, data, generic)
    groups["sample_stats"] = _labelled(draws["sample_stats"], numbers, data, generic)
    groups["parts"] = _labelled(draws["parts"], numbers, data, of_part)
    groups["latent"] = _labelled(
        fields, field_draws, data, lambda _, value: ("time", "station")[: value.ndim - 2]
    )
    groups["sampler_state"] = xr.Dataset(
        {name: ([f"{name}_{k}" for k in range(x.ndim)], x) for name, x in state.items() if x.size}
    )
    groups["posterior"].attrs.update(
        htsm_format_version=FORMAT_VERSION, htsm=json.dumps(record), inference_library="htsm"
    )
    return groups


def record_of(groups: Groups) -> dict[str, Any]:
    return json.loads(groups["posterior"].attrs["htsm"])


def write(groups: Groups, path: str | os.PathLike[str]) -> None:
    tree = xr.DataTree.from_dict(groups)
    tree.attrs["htsm_format_version"] = FORMAT_VERSION
    try:
        write_netcdf(tree, path)
    finally:
        # A tree's links are cycles, which would keep each checkpoint's arrays until a collection.
        tree.children = {}


def read(path: str | os.PathLike[str]) -> Groups:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no fit file {path}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            found = tree["posterior"].attrs if "posterior" in tree.children else tree.attrs
            _check_version(path, found.get("htsm_format_version"))
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        missing = [name for name in _GROUPS if name not in groups]
        if missing:
            raise KeyError(f"no group {missing[0]}")
        record_of(groups)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole htsm fit: it is cut short, damaged or another kind of file "
            f"({str(error).splitlines()[0]}). Copy it again, or give a file that htsm wrote."
        ) from None
    return groups


def _check_version(path: Path, version: Any) -> None:
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path} is NetCDF, but not an htsm fit. Give a file that htsm wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this htsm reads up to {FORMAT_VERSION}. "
            "Upgrade htsm."
        )
