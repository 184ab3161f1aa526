"""Time and peak memory of the report, and of 1,000 fields on 10,000 cells.

python benchmarks/answers.py FIT.nc

Each command runs in a new process with an empty compilation cache.
"""

import os
import subprocess
import sys
import tempfile
import time

import htsm
from htsm.results.fit import Fit

CELLS, FIELDS = 10_000, "1000"


def measure(name: str, *arguments: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "import htsm.cli; htsm.cli.main()", *arguments]
        began = time.monotonic()
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        child = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{name} failed.")
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    cpu = usage.ru_utime + usage.ru_stime
    print(f"{name}: {time.monotonic() - began:.0f} s, {cpu:.0f} s of CPU, {peak:.2f} GB")


def spacing_for(fit: Fit, cells: int) -> float:
    return (float(htsm.answers.grid(fit)["area"].sum()) / cells) ** 0.5 * 0.995


def main(path: str) -> None:
    fit = htsm.load(path)
    spacing = spacing_for(fit, CELLS)
    cells = int((htsm.answers.grid(fit, spacing)["area"] > 0).sum())
    print(f"The fit took {fit.record['seconds']:.0f} s. The grid has {cells:,} cells.")
    size = ["--spacing", str(spacing), "--fields", FIELDS]
    measure("report", "report", path, "-o", "report.html")
    measure("new fields", "fields", path, *size, "-o", "fields.nc")
    day = fit.network.times.astype(str)[0]
    measure("observed day", "fields", path, *size, "--given", day, "-o", "fields.nc")
    measure("area", "risk", "area", path, *size, "--period", "10")


if __name__ == "__main__":
    main(os.path.abspath(sys.argv[1]))
