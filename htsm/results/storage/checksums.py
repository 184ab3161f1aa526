"""Finding damage in a fit file: by a checksum of each array and attribute."""

import json
import mmap
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

ATTRIBUTE = "htsm_checksums"


def _crc(values: Any) -> int:
    """Of what the values mean, since libraries choose the width of a date, and the bits of NaN."""
    values = np.asarray(values)
    if values.dtype.kind in "OUS":
        return zlib.crc32(json.dumps([str(value) for value in values.ravel()]).encode())
    if values.dtype.kind == "M":
        values = values.astype("M8[us]").astype(np.int64)
    found, flat = 0, values.reshape(-1)
    for start in range(0, len(flat), 1_000_000):
        chunk = flat[start : start + 1_000_000].astype("<f8")
        chunk[np.isnan(chunk)] = np.nan
        found = zlib.crc32(chunk.data, found)
    return found


def _items(groups: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, Any]]:
    for name, group in groups.items():
        for key, value in group.attrs.items():
            if key != ATTRIBUTE:
                yield f"{name}:{key}", value
        for label, variable in group.variables.items():
            yield f"{name}/{label}", variable.values
            for key, value in variable.attrs.items():
                yield f"{name}/{label}:{key}", value


def of(groups: Mapping[str, xr.Dataset]) -> str:
    return json.dumps({name: _crc(values) for name, values in _items(groups)})


def verify_heaps(path: Path) -> None:
    """HDF5 keeps text in heaps, and never returns from one in which an entry has been zeroed."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        for start in [match.start() for match in re.finditer(rb"GCOL\x01\0\0\0", content)]:
            size = int.from_bytes(content[start + 8 : start + 16], "little")
            at, end = start + 16, min(start + size, len(content))
            while at + 16 <= end:
                number, length = struct.unpack_from("<H6xQ", content, at)
                if not number and not length:
                    raise ValueError("a block of it is blank")
                at += 16 + (length + 7) // 8 * 8 if number else length


def verify(groups: Mapping[str, xr.Dataset], checksums: str) -> None:
    """Whatever was added since is ignored."""
    found = dict(_items(groups))
    for name, expected in json.loads(checksums).items():
        if name not in found or _crc(found[name]) != expected:
            raise ValueError(f"{name} does not match its checksum")
