"""The cost of an effective draw, and how an iteration's cost grows.

python benchmarks/speed.py [PART ...]

Run nothing beside it. Finished measurements are kept in the folder, and are not repeated.
"""

import dataclasses
import resource
import statistics
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
import study
import whole_command
from problems import PROBLEMS, Problem, huser_wadsworth
from whole_command import GIGABYTES
from yardstick import yardstick

import htsm
from htsm.dependence.fields.field import build_field
from htsm.dependence.links import ParetoLink
from htsm.inference.engine import Where
from htsm.inference.mcmc.chains import Chains
from htsm.inference.mcmc.kernels import DEFAULT
from htsm.inference.settings import Sampling
from htsm.model.builtin import BuiltinModel

TABLE = ["hw07", "hw03", "hot", "application", "ozone-fixed"]
SIZES = {  # sites, replicates and neighbours
    "growth": [(50, 40, 0), (200, 40, 0), (800, 40, 0), (200, 160, 0), (200, 640, 0)],
    "vecchia": [
        (300, 50, 0),
        (300, 50, 20),
        (500, 50, 0),
        (500, 50, 20),
        (2000, 50, 20),
        (5000, 50, 20),
    ],
}
TURNS = 10
PARTS = ["table", "kernels", "cores", "force", *SIZES]


def command(problem: Any, *flags: str, cores: int = 2, saved: Path | None = None) -> dict[str, Any]:
    unit = yardstick(*problem.network.values.shape[::-1])
    fit, spent = whole_command.measure(problem.command, "--chains", "2", *flags, cores=cores)
    if saved is not None:
        saved.parent.mkdir(parents=True, exist_ok=True)
        fit.save(saved)
    unit = (unit + yardstick(*problem.network.values.shape[::-1])) / 2
    cpu, row = spent["cpu_s"], {"cost": "did not converge"}
    found: dict[str, Any] = {}
    if fit.record["iterations"] > fit.record["settings"]["warmup"]:
        summary = fit.summary()
        found = {
            "ess": summary["ess_bulk"].min(),
            "slowest": summary["ess_bulk"].fillna(0).idxmin(),
        }
        found["r_hat"] = summary["r_hat"].max(skipna=False)
        if found["r_hat"] <= 1.01:
            row = {"cost": round(cpu / found["ess"] / unit)}
    spent = {"iterations": fit.record["iterations"]} | spent | {"yardstick_ms": 1e3 * unit}
    return row | found | spent


def warmed(sites: int, replicates: int, neighbours: int, model: Any = None) -> Any:
    """One chain, after a short warm-up."""
    # The range shrinks with the spacing, so that the field stays equally smooth between sites.
    network = huser_wadsworth(0.7, 0, sites, replicates, rho=0.1 * (200 / sites) ** 0.5).network
    peaks = htsm.censor(
        network, threshold=11, prob_below=0.8, margins="joint", neighbours=neighbours
    )
    settings = Sampling("rw", 1, 40, draws=1).settings()
    chains = Chains(DEFAULT, model or BuiltinModel("hw", True, 1.5), replicates, settings, Where())
    chains.start(peaks, None)
    chains.run(float("inf"), lambda: None, Event())
    return chains


def correlation_seconds(run: Any) -> float:
    """Building the field once, which is all that devices do not share."""
    build = jax.jit(lambda sites: build_field(htsm.Matern(0.02, 1.5), sites))
    sites = run._data.sites
    times = timeit.repeat(
        lambda: jax.block_until_ready(build(sites)), timer=time.process_time, number=3
    )
    return statistics.median(times) / 3


def in_turns(runs: list[Any]) -> list[dict[str, Any]]:
    """The runs take turns, because the speed of a shared machine drifts."""
    seconds = np.zeros((len(runs), 2))
    for _ in range(TURNS):
        for index, run in enumerate(runs):
            run.settings = dataclasses.replace(run.settings, draws=run.drawn + 2)
            began = time.process_time(), time.monotonic()
            run.run(float("inf"), lambda: None, Event())
            seconds[index] += np.subtract((time.process_time(), time.monotonic()), began)
    return [
        {
            "iteration_ms": cpu,
            "wall_ms": wall,
            "steps": float(run.draws.arrays["sample_stats"]["n_steps"][:, 1:].mean()),
            "correlation_ms": 1e3 * correlation_seconds(run),
            "peak_gb_of_all": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * GIGABYTES,
        }
        for run, (cpu, wall) in zip(runs, 1e3 * seconds / (2 * TURNS), strict=True)
    ]


def iterations(sizes: list[tuple[int, int, int]]) -> list[dict[str, Any]]:
    with ThreadPoolExecutor(2) as pool:
        return in_turns(list(pool.map(lambda size: warmed(*size), sizes[::-1]))[::-1])


def forces() -> list[dict[str, Any]]:
    """The hand-derived force, and then `jax.grad` of the exact density."""
    runs = []
    for by_hand in (True, False):
        with mock.patch.object(ParetoLink, "hand_derived_force", by_hand):
            # Unlike a built-in model, a function is compiled afresh.
            runs.append(warmed(200, 40, 0, partial(BuiltinModel("hw", True, 1.5))))
    return in_turns(runs)


def main() -> None:
    parser = study.parser(__doc__, "speed")
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--problems", nargs="+", default=TABLE, choices=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0, help="of the simulated data")
    parser.add_argument("--minutes", default="4", help="the time limit of the other kernels")
    parser.add_argument(
        "--network", type=Path, help="a folder of readings, to fit by the exact sampler"
    )
    options = parser.parse_args()
    folder, seed, problems = options.folder, options.seed, PROBLEMS
    if source := options.network:
        network = htsm.read(source / "observations.csv", stations=source / "stations.csv")
        problems, options.problems = (
            {source.name: lambda _: Problem(network, {"kernel": "rw"}, {})},
            [source.name],
        )

    def measure(name: str, kernel: str = "rw", cores: int = 2) -> dict[str, Any]:
        flags = [
            "--kernel",
            kernel,
            *(["--max-minutes", options.minutes] if kernel != "rw" else []),
        ]
        path = folder / f"{name}-{seed}-{kernel}-{cores}.json"
        keywords = {"cores": cores, "saved": path.with_suffix(".nc")}
        return study.kept(path, lambda: command(problems[name](seed), *flags, **keywords))

    for part in options.parts or PARTS:
        rows: dict[Any, Any]
        if part == "table":
            rows = {k: measure(k) for k in options.problems}
        elif part == "kernels":
            kernels = "rw", "paper", "nuts"
            rows = {(k, kernel): measure(k, kernel) for k in options.problems for kernel in kernels}
        elif part == "cores":
            rows = {cores: measure(options.problems[0], cores=cores) for cores in (1, 2)}
        elif part == "force":
            found = study.kept(folder / "force.json", forces)
            rows = dict(zip(("by hand", "jax.grad"), found, strict=True))
        elif part in SIZES:
            found = study.kept(folder / f"{part}.json", partial(iterations, SIZES[part]))
            rows = dict(zip(SIZES[part], found, strict=True))
        else:
            parser.error(f"there is no part {part!r}")
        study.show(pd.DataFrame.from_dict(rows, orient="index"), folder / f"{part}.csv")


if __name__ == "__main__":
    main()
