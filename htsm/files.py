"""Writing files so that a failure never harms what was there."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from htsm.errors import InputError, warn

_PART = re.compile(r"\..*\.[0-9a-f]{8}\.part(\.\w+)?")  # the names that `replacing` writes to


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse an output path now, before any work is spent on what would go there."""
    path = Path(path).expanduser()
    if os.path.isdir(path):
        raise InputError(f"The output {path} is a folder. Give the name of a file.")
    try:
        with suppress(FileNotFoundError):
            path.lstat()  # The name may be too long.
        tempfile.TemporaryFile(dir=path.parent).close()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"The folder {path.parent} does not exist. Create it or choose another."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    return path


def check_answer_path(path: str | os.PathLike[str]) -> Path:
    """Likewise for anything but a fit. It must not replace one, nor a checkpoint, by any name."""
    import h5py

    path = check_writable(path)
    # Through a file object, HDF5 takes no lock, which another reader of the fit could deny it.
    with suppress(OSError, KeyError), path.open("rb") as file, h5py.File(file) as groups:
        if "posterior" in groups:
            raise InputError(f"{path} holds a fit, which would be lost. Choose another output.")
    return path


def check_not_input(output: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    for path in map(Path, inputs):
        if os.path.exists(output) and os.path.exists(path) and output.samefile(path):
            raise InputError(f"The output {output} is also an input. Choose another name.")


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system frees the lock if the process dies."""
    with filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0) as lock:
        try:
            yield
        finally:
            with suppress(OSError):
                os.unlink(lock.lock_file)


@contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Keep other fits from this output."""
    with ExitStack() as held:
        try:
            held.enter_context(_locked(path))
        except filelock.Timeout:
            raise InputError(
                f"Another fit is running, and will write {path}. Wait for it, or choose another "
                "output."
            ) from None
        except (OSError, NotImplementedError) as error:
            warn(f"Cannot lock {path} ({error}). Make sure that no other fit writes to it.")
        yield


def _sweep(folder: Path) -> None:
    """Delete what killed writers left. One that is alive holds the lock on its part."""
    for part in folder.glob(".*.part*"):
        if _PART.fullmatch(part.name) and part.suffix != ".lock":
            with suppress(OSError, NotImplementedError), _locked(part):
                part.unlink()


@contextmanager
def replacing(path: str | os.PathLike[str], *, is_fit: bool = False) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once it is written whole."""
    check = check_writable if is_fit else check_answer_path
    path, held = check(path), ExitStack()
    _sweep(path.parent)
    temporary = path.with_name(f".{path.stem[:40]}.{uuid.uuid4().hex[:8]}.part{path.suffix[:10]}")
    with suppress(OSError, NotImplementedError):  # Where nobody can lock, nobody sweeps.
        held.enter_context(_locked(temporary))
    try:
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, check(path))  # A fit may have been saved there meanwhile.
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is "
            "unharmed. Free some space or choose another path."
        ) from None
    finally:
        temporary.unlink(missing_ok=True)
        held.close()


def write_netcdf(data: Any, path: str | os.PathLike[str]) -> None:
    """HDF5 does not survive a full disk, so the file is built in memory and written plainly."""
    is_fit = "htsm_format_version" in data.attrs
    # The view is released at once: Python 3.12.1 crashes on collecting one that an error holds.
    with data.to_netcdf(engine="h5netcdf") as image, replacing(path, is_fit=is_fit) as temporary:
        temporary.write_bytes(image)
