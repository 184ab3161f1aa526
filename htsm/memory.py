"""The memory that this process may use: the machine's, or less in a container or a batch job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from htsm.errors import InputError

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_FOR_THREADS = 1_000_000_000  # bytes of addresses, for those that JAX has yet to start
_EXHAUSTED = (
    "resource_exhausted",
    "out of memory",
    "allocate memory",
    "bad_alloc",
    "failed to map segment",
    "can't start new thread",
)


def _group_limits() -> Iterator[int]:
    """Of Linux's control groups, in either version. A parent's limit binds too."""
    lines = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _GROUPS / "memory" if controllers else _GROUPS
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((root / group / name).read_text())


def total() -> int:
    limits = [psutil.virtual_memory().total, *_group_limits()]
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (addresses := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        used = (
            process.memory_info()
        )  # Libraries and threads reserve addresses that they never fill.
        limits.append(max(addresses - (used.vms - used.rss) - _FOR_THREADS, 0))
    return min(limits)


def available() -> int:
    return min(psutil.virtual_memory().available, total() - psutil.Process().memory_info().rss)


def require(needed: float, what: str, remedy: str) -> None:
    if needed and needed > (free := available()):
        raise InputError(
            f"{what} need {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free. {remedy}"
        )


def ran_out(error: BaseException) -> bool:
    """Each library says so in its own way."""
    return isinstance(error, MemoryError) or any(w in str(error).casefold() for w in _EXHAUSTED)
