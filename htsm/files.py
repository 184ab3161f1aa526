"""Writing files so that a failure never harms what was there."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from htsm.errors import InputError, warn


def _sibling(path: Path) -> Path:
    return path.with_name(f".{path.stem[:40]}.{uuid.uuid4().hex[:8]}.part{path.suffix[:10]}")


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse an output path now, before any work is spent on what would go there."""
    path = Path(path).expanduser()
    if os.path.isdir(path):
        raise InputError(f"The output {path} is a folder. Give the name of a file.")
    try:
        with suppress(FileNotFoundError):
            path.lstat()  # The name may be too long.
        probe = _sibling(path)
        probe.touch()
        probe.unlink()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"The folder {path.parent} does not exist. Create it or choose another."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    return path


def check_not_input(output: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    for path in map(Path, inputs):
        if os.path.exists(output) and os.path.exists(path) and output.samefile(path):
            raise InputError(f"The output {output} is also an input. Choose another name.")


@contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Keep other fits from this output. The system frees the lock if the process dies."""
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another fit is running, and will write {path}. Wait for it, or choose another output."
        ) from None
    except (OSError, NotImplementedError) as error:
        warn(f"Cannot lock {path} ({error}). Make sure that no other fit writes to it.")
    try:
        yield
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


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
