"""Event sets on disk, written a batch at a time: NetCDF for CLIMADA, and Oasis's tables."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import h5netcdf
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from pyarrow import csv

from htsm.answers.export import save
from htsm.answers.places.places import Places
from htsm.errors import InputError
from htsm.files import replacing
from htsm.margins.censoring.peaks import Peaks

_CHUNK_VALUES = 250_000
OASIS = "footprint", "occurrence", "events", "areaperil_dict", "intensity_bin_dict"


def check_room(folder: Path, size: float) -> None:
    """HDF5 does not survive a full disk."""
    if (free := shutil.disk_usage(folder).free) < 1.2 * size:
        raise InputError(
            f"These events need about {size / 1e9:.1f} GB in {folder}, and {free / 1e9:.1f} GB is "
            "free. Free some, or ask for fewer years, fewer places or a longer period."
        )


@contextmanager
def intensities(path: Path, like: xr.DataArray) -> Iterator[Callable[[np.ndarray], None]]:
    """A new file whose `intensity` grows by each array given. `like` has no events."""
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {name: size or None for name, size in like.sizes.items()}
        chunks = max(_CHUNK_VALUES // int(np.prod(like.shape[1:])), 1), *like.shape[1:]
        chunks = min(chunks[0], 1024), *chunks[1:]
        stored = file.create_variable("intensity", like.dims, "f4", fillvalue=np.nan, chunks=chunks)
        others = [str(name) for name in like.coords if name not in like.dims]
        stored.attrs.update(like.attrs | ({"coordinates": " ".join(others)} if others else {}))

        def append(values: np.ndarray) -> None:
            done = file.dimensions["time"].size
            file.resize_dimension("time", done + len(values))
            stored[done:] = values

        yield append


class Oasis:
    """A place is an area, numbered from 1. Each intensity falls in one bin, with probability 1."""

    def __init__(
        self, folder: Path, places: Places, lowest: float, step: float, held: ExitStack
    ) -> None:
        self._paths = {
            name: held.enter_context(replacing(folder / f"{name}.csv")) for name in OASIS
        }
        self._places, self._step, self._bins = places, step, 1
        self._start = step * np.floor(lowest / step)
        self._footprint = held.enter_context(self._paths["footprint"].open("wb"))
        self._footprint.write(b"event_id,areaperil_id,intensity_bin_id,probability\n")

    @classmethod
    def at(cls, folder: Path, places: Places, peaks: Peaks, values: float, held: ExitStack) -> Self:
        """Bins are about a twentieth of the mean excess wide."""
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make {folder}: {error.strerror}. Choose another.") from None
        check_room(folder, 18 * values)
        readings, step = peaks.margins.network.values, float(f"{peaks.typical_excess / 20:.1g}")
        lowest, highest = np.nanmin(readings), np.nanmax(readings)
        lowest = max(2 * lowest - highest, 0 if lowest >= 0 else -np.inf)
        return cls(folder, places, lowest, step, held)

    def append(self, ids: np.ndarray, intensity: np.ndarray) -> None:
        intensity = self._places.spread(intensity)
        bins = np.maximum((intensity.ravel() - self._start) // self._step, 0).astype(np.int32) + 1
        self._bins, areas = max(self._bins, int(bins.max())), np.arange(intensity.shape[1]) + 1
        columns = [np.repeat(ids, len(areas)), np.tile(areas, len(ids)), bins, np.ones_like(bins)]
        options = csv.WriteOptions(include_header=False)
        csv.write_csv(pa.table(columns, names=list("abcd")), self._footprint, options)

    def finish(self, events: xr.Dataset) -> None:
        self._footprint.close()
        names = {"event_id": "event_id", "period_no": "year", "occ_year": "year"}
        names |= {"occ_month": "month", "occ_day": "day"}
        occurrence = pd.DataFrame({column: events[name].values for column, name in names.items()})
        edges = np.round(self._start + self._step * np.arange(self._bins + 1), 10)
        bins = {"bin_from": edges[:-1], "bin_to": edges[1:]}
        bins["interpolation"] = np.round(edges[:-1] + self._step / 2, 10)
        listed = self._places.listed
        areas: Any = {"place": listed.index.astype(str)} if self._places.grid is None else {}
        areas |= {name: listed[name].to_numpy() for name in self._places.axes}
        tables = {
            "occurrence": occurrence.set_index("event_id"),
            "events": occurrence[["event_id"]].set_index("event_id"),
            "areaperil_dict": pd.DataFrame(
                areas, pd.RangeIndex(1, len(listed) + 1, name="areaperil_id")
            ),
            "intensity_bin_dict": pd.DataFrame(
                bins, pd.RangeIndex(1, self._bins + 1, name="bin_index")
            ),
        }
        for name, table in tables.items():
            if "place" in table:
                save(table, self._paths[name])
            else:
                table.to_csv(self._paths[name], lineterminator="\n")
