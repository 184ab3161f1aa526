"""Both engines on JAX's default device against the CPU: whether they agree, and their times.

python benchmarks/device.py [--sites 60] [--replicates 100]

With no GPU, the code's forms for one are run on the CPU. That checks them, but times nothing.
It exits with 1 if a posterior mean differs by more than its error allows.
"""

import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import study

import htsm

ENGINES: dict[str, dict[str, Any]] = {
    "exact": {"chains": 2, "draws": 600},
    "exact, Vecchia": {"chains": 2, "draws": 600, "neighbours": 10},
    "simulation": {"kernel": "simulation", "persistence": True},
}
MOST_ERRORS = 4
LEARNT_ERROR = 0.15  # of a posterior deviation: networks that are trained anew differ


def run(engine: str, on_cpu: bool, sites: int, replicates: int) -> dict[str, Any]:
    """In a new process, with an empty compilation cache."""
    if on_cpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
    import jax

    from htsm import backend

    backend.on_cpu = lambda: on_cpu
    parts = {"mixture": htsm.HuserWadsworth(0.45, 2.0), "correlation": htsm.Matern(0.2, 0.5)}
    network = htsm.simulate(sites, replicates, **parts)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        os.environ["XDG_CACHE_HOME"], began = folder, time.monotonic()
        fit = htsm.fit(network, smoothness=0.5, progress=False, **ENGINES[engine])
    found = {"device": jax.devices()[0].device_kind, "seconds": time.monotonic() - began}
    table = fit.summary().drop("tau2")  # its mean may not exist
    error = table["mcse_mean"] if "mcse_mean" in table else LEARNT_ERROR * table["sd"]
    return found | {"mean": table["mean"], "error": error}


def main() -> None:
    parser = study.parser(__doc__, "device")
    parser.add_argument("--sites", type=int, default=60)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--engines", nargs="+", default=list(ENGINES), choices=list(ENGINES))
    options, rows = parser.parse_args(), {}
    size = options.sites, options.replicates
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        for engine in options.engines:
            cpu, other = (new.submit(run, engine, x, *size).result() for x in (True, False))
            apart = (other["mean"] - cpu["mean"]).abs() / np.hypot(cpu["error"], other["error"])
            rows[engine] = {"device": other["device"], "errors apart": apart.max(skipna=False)}
            rows[engine] |= {"seconds on it": other["seconds"], "on the CPU": cpu["seconds"]}
            print(engine, rows[engine], flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    study.show(table, options.folder / "device.csv")
    sys.exit(int(not (table["errors apart"] <= MOST_ERRORS).all()))


if __name__ == "__main__":
    main()
