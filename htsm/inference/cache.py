"""Compiled code on disk. It is run as it is found, so nobody else may write there."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 500_000_000


def _folder() -> Path:
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "htsm"


def _make_private(folder: Path) -> bool:
    """Whether it is this user's alone. What others could have written there is deleted."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if sys.platform == "win32":
        return True
    if {folder.lstat().st_uid, folder.stat().st_uid} != {os.getuid()}:
        return False
    shared = folder.stat().st_mode & 0o022
    folder.chmod(0o700)
    if shared:
        _trim(folder, 0)
    return not folder.stat().st_mode & 0o077 and os.access(folder, os.W_OK)


def _trim(folder: Path, room: int) -> None:
    """Keep the entries that were used last."""
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # Another fit is trimming too.
            entries.append((path.lstat(), path))
    for status, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
        if (room := room - status.st_size) <= 0:
            path.unlink(missing_ok=True)


def keep_compiled_code() -> None:
    """Store compiled samplers on disk, unless the user has set JAX's cache or turned it off.

    Of several processes only the first writes, and JAX needs the rest to read the same folder.
    Only the user knows one that all their hosts share.
    """
    if jax.distributed.is_initialized():
        return
    with suppress(OSError, RuntimeError):
        folder = _folder()
        chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        if chosen in (None, str(folder)) and _make_private(folder):
            _trim(folder, MOST_BYTES)
            if chosen is None:
                compilation_cache.set_cache_dir(str(folder))
                compilation_cache.reset_cache()
