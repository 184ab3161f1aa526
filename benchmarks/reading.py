"""Time and memory of reading, and the time of the checks, as the data grow tenfold.

    python benchmarks/reading.py

Each measurement runs in a new process. Time is CPU time, and for reading the least of three runs.
Memory is the rise of the process's peak over that after reading a tiny file.
"""

import gc
import multiprocessing
import resource
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import htsm
from htsm.data.screening import screen

LAYOUTS = ("wide.csv", "long.csv", "series.nc")
SIZES = ((2_000, 200), (20_000, 200), (2_000, 2_000))


def write(path: Path, times: int, sites: int) -> None:
    rng = np.random.default_rng(0)
    values = (20 + 3 * rng.normal(size=(times, 1)) + rng.normal(size=(times, sites))).round(1)
    values[rng.random(values.shape) < 0.05] = np.nan
    ids = pd.Index([f"S{site:05}" for site in range(sites)], name="station")
    frame = pd.DataFrame(values, pd.date_range("1950-01-01", periods=times, name="date"), ids)
    pd.DataFrame(rng.random((sites, 2)), ids, ["x", "y"]).to_csv(path.with_suffix(".stations"))
    if path.suffix == ".nc":
        xr.DataArray(frame, name="heat").to_netcdf(path, engine="h5netcdf")
    else:
        frame.index = frame.index.strftime("%Y-%m-%d")
        (frame.unstack().rename("value") if "long" in path.name else frame).to_csv(path)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(tiny: Path, path: Path) -> tuple[float, float, float]:
    htsm.read(tiny, tiny.with_suffix(".stations"))
    before, start = peak_megabytes(), time.process_time()
    network = htsm.read(path, path.with_suffix(".stations"))
    read, memory = time.process_time(), peak_megabytes() - before
    screen(network)
    checks = time.process_time() - read
    again = timeit.repeat(
        lambda: htsm.read(path, path.with_suffix(".stations")),
        gc.enable,
        time.process_time,
        repeat=2,
        number=1,
    )
    return min(read - start, *again), memory, checks


def main() -> None:
    print("| layout | times × sites | file (MB) | read (s) | memory (MB) | checks (s) |")
    print("|---|---|---|---|---|---|")
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for layout in LAYOUTS:
            tiny, path = Path(folder, f"tiny-{layout}"), Path(folder, layout)
            write(tiny, 10, 5)
            for times, sites in SIZES:
                pool.apply(write, (path, times, sites))
                seconds, memory, checks = pool.apply(measure, (tiny, path))
                print(
                    f"| {layout} | {times:,} × {sites:,} | {path.stat().st_size / 1e6:.0f} "
                    f"| {seconds:.2f} | {memory:.0f} | {checks:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
