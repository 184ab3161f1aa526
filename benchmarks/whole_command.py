"""The whole of `htsm fit`, in a new process with an empty compilation cache."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import htsm

GIGABYTES = 1e-9 if sys.platform == "darwin" else 1024e-9  # in a unit of ru_maxrss


def measure(
    command: Callable[[Path], list[str]], *flags: str, cores: int = 2
) -> tuple[Any, dict[str, Any]]:
    """The fit, and what it cost. `command` gives the arguments, and may write to its folder."""
    with tempfile.TemporaryDirectory() as name:
        output, first = Path(name) / "fit.nc", None
        arguments = [*command(Path(name)), *flags, "-o", str(output)]
        pin = f"import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])"
        code = f"{pin if sys.platform == 'linux' else ''}\nimport htsm.cli; htsm.cli.main()"
        began = time.monotonic()
        child = subprocess.Popen(
            [sys.executable, "-c", code, *arguments],
            env=os.environ | {"XDG_CACHE_HOME": name},
            stderr=subprocess.PIPE,
            text=True,
        )
        for line in child.stderr or ():
            print(line, end="", file=sys.stderr)
            if first is None and line.startswith("sampling"):
                first = time.monotonic() - began
        usage, wall = os.wait4(child.pid, 0)[2], time.monotonic() - began
        cost = {"wall_s": wall, "cpu_s": usage.ru_utime + usage.ru_stime, "first_draw_s": first}
        return htsm.load(output), cost | {"peak_gb": usage.ru_maxrss * GIGABYTES}
