"""Writing files so that a failure never harms what was there."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from htsm.errors import InputError


def _sibling(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.part{path.suffix}")


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse an output path now, before any work is spent on what would go there."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"The output {path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it or choose another.")
    probe = _sibling(path)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    return path


def check_not_input(output: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    for path in map(Path, inputs):
        if output.exists() and path.exists() and output.samefile(path):
            raise InputError(f"The output {output} is also an input. Choose another name.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once it is written whole."""
    path = check_writable(path)
    temporary = _sibling(path)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is "
            "unharmed. Free some space or choose another path."
        ) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_netcdf(data: Any, path: str | os.PathLike[str]) -> None:
    """HDF5 does not survive a full disk, so the file is built in memory and written plainly."""
    # The view is released at once: Python 3.12.1 crashes on collecting one that an error holds.
    with data.to_netcdf(engine="h5netcdf") as image, replacing(path) as temporary:
        temporary.write_bytes(image)
