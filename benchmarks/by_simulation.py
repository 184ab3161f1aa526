"""What a fit by simulation costs, and whether it can be trusted.

python benchmarks/by_simulation.py [PART ...] [--networks FOLDER]

cost      whole commands with an empty cache, at several sizes. Run nothing beside it.
networks  the same for each subfolder of --networks, with observations.csv and stations.csv.
coverage  of 95% intervals. Each whole command's networks also judge other records of its sites.
          The exact sampler's errors come from `calibration.py --draws 600 --designs plain`.
misfit    how often records of other processes draw the warning.
"""

import json
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import study
from calibration import data_set
from problems import Problem, ozone
from scipy import stats
from whole_command import measure
from yardstick import yardstick

import htsm
from htsm.cli import group
from htsm.inference.simulation.design import design_of
from htsm.inference.simulation.engine import Simulations
from htsm.inference.simulation.records import summaries_of_record
from htsm.results.convergence import shortest_interval

FLAGS = "--kernel", "simulation", "--quantile", "0.9"  # one share of exceedances at every length
SIZES = [(40, 150), (100, 1000), (300, 700), (100, 10_000), (1000, 100), (10_000, 100)]
COVERAGE = {(40, 150): (40, 8), (200, 1000): (30, 10)}  # whole commands, and records for each
PARTS = "cost", "networks", "coverage", "misfit"
SKEWS = {"skew-1": 1.0, "skew-3": 3.0, "skew-5": 5.0}
MISFITS = [(p, *size) for p in ("halves", *SKEWS) for size in [(60, 400), (100, 2000)]]


def simulated(positions: np.ndarray, replicates: int, seed: Any, **process: Any) -> Any:
    """As in `calibration.py`: every station has its own margin."""
    rng, count = np.random.default_rng(seed), len(positions)
    location, scale = rng.normal(20, 4, count), 2 * np.exp(rng.normal(0, 0.2, count))
    return htsm.simulate(
        positions,
        replicates,
        correlation=htsm.Matern(0.3, 0.5),
        margin=htsm.GeneralizedPareto(location, scale, rng.uniform(-0.2, 0.2, count)),
        prob_below=0.5,
        seed=int(rng.integers(2**31)),
        **process,
    )


def of_size(sites: int, replicates: int, delta: float, seed: int) -> Problem:
    positions = np.random.default_rng([sites, seed]).uniform(size=(sites, 2))
    network = simulated(positions, replicates, [1, seed], mixture=htsm.HuserWadsworth(delta, 1.0))
    return Problem(network, {}, {"delta": delta, "tau2": 1.0, "rho": 0.3, "nu": 0.5})


def cost(command: Any, *flags: str) -> dict[str, Any]:
    fit, found = measure(command, *FLAGS, *flags)
    (replicates, sites), delta = fit.peaks.kind.shape, fit.summary().loc["delta"]
    unit, checks = yardstick(sites, replicates), fit.record["simulation"]
    del found["first_draw_s"]
    found |= {"yardstick_ms": 1e3 * unit, "yardsticks": round(found["cpu_s"] / unit)}
    found |= {"simulations": checks["simulations"], "passed": fit.converged}
    found |= {"delta": delta["mean"], "sd": delta["sd"], "distance": checks["distance"]}
    return {"sites": sites, "replicates": replicates} | found | {"verdict": fit.verdict}


def in_folder(folder: Path, _: Path) -> list[str]:
    return ["fit", str(folder / "observations.csv"), "--stations", str(folder / "stations.csv")]


def whole_fit(problem: Problem, seed: int) -> tuple[Any, Simulations]:
    """Through the command line, in this process, so as to keep hold of the networks."""
    watch = mock.patch.object(Simulations, "start", autospec=True, side_effect=Simulations.start)
    with tempfile.TemporaryDirectory() as name, watch as started:
        output = str(Path(name) / "fit.nc")
        arguments = [*problem.command(Path(name)), *FLAGS, "--seed", str(seed), "-o", output]
        group.main(arguments, standalone_mode=False)
        return htsm.load(output), started.call_args.args[0]


def judged(posterior: Any, truth: dict[str, float]) -> dict[str, Any]:
    found = {}
    for name, value in truth.items():
        low, high = shortest_interval(sample := np.ravel(posterior[name]), 0.95)
        found[name] = {"held": bool(low <= value <= high), "error": np.median(sample) - value}
        found[name] |= {"rank": np.mean(sample < value), "width": high - low}
    return found


def other_posterior(engine: Simulations, network: Any, seed: Any) -> Any:
    """From a finished run's networks, for another record of the same sites and times."""
    with warnings.catch_warnings(action="ignore", category=htsm.HtsmWarning):
        design, top = design_of(htsm.censor(network), directions=False)
    np.testing.assert_array_equal(design.scores, engine.design.scores)
    summaries = summaries_of_record(engine.design, top)
    scores = engine.posterior(summaries, 4000, np.random.default_rng(seed))
    return engine.prior.drawn(engine.prior.vectors(scores))["posterior"]


def coverage(sites: int, replicates: int, seed: int, count: int) -> dict[str, Any]:
    if (sites, replicates) == (40, 150):
        problem = Problem(*data_set("plain", seed))
    else:
        problem = of_size(sites, replicates, np.random.default_rng(seed).uniform(0.2, 0.85), seed)
    (fit, engine), truth = whole_fit(problem, seed), problem.truth
    sets, mixture = [fit.idata["posterior"]], htsm.HuserWadsworth(truth["delta"], 1.0)
    for other in range(1, count):
        network = simulated(fit.network.positions, replicates, [2, seed, other], mixture=mixture)
        sets.append(other_posterior(engine, network, [seed, other]))
    return {"sets": [judged(each, truth) for each in sets], "checks": fit.record["simulation"]}


def misfit(process: str, sites: int, replicates: int, seed: int) -> dict[str, Any]:
    """Skew-t processes, or halves that are the model's, each with its own R and Z."""
    positions = np.random.default_rng([3, seed]).uniform(size=(sites, 2))
    record = partial(simulated, positions, replicates)
    if process in SKEWS:
        network = record([4, seed], mixture=htsm.StudentTMixture(6.0, 0.0), skew=SKEWS[process])
    else:
        network, other = (record([k, seed], mixture=htsm.HuserWadsworth(0.6, 1.0)) for k in (5, 6))
        network.values[:] = np.where(positions[:, 0] < 0.5, network.values, other.values)
    checks = whole_fit(Problem(network, {}, {}), seed)[0].record["simulation"]
    return {
        "design": f"{process} {sites}x{replicates}",
        "warned": bool(checks["misfit"]),
        "checks": checks,
    }


def root_mean_square(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def coverage_table(results: list[dict[str, Any]], exact: list[Path]) -> pd.DataFrame:
    """The band is the central 95% of a binomial count."""
    rows = {}
    for name in results[0]["sets"][0]:
        every = pd.DataFrame([each[name] for found in results for each in found["sets"]])
        whole = pd.DataFrame([found["sets"][0][name] for found in results])
        band = stats.binom.interval(0.95, len(every), 0.95)
        row = {"sets": len(every), "held": every["held"].sum(), "band": "{:g}-{:g}".format(*band)}
        row |= {"whole": len(whole), "whole_held": whole["held"].sum()}
        row |= {"width": every["width"].median(), "rms": root_mean_square(every["error"])}
        row["whole_rms"] = root_mean_square(whole["error"])
        if exact and all(path.exists() for path in exact):
            errors = [json.loads(path.read_text())["found"][name]["error"] for path in exact]
            row["exact_rms"] = root_mean_square(errors)
        rows[name] = row | {"warned": sum(bool(found["checks"]["misfit"]) for found in results)}
    return pd.DataFrame.from_dict(rows, orient="index")


def show_costs(folder: Path, name: str, jobs: dict[str, Any]) -> None:
    rows = {key: study.kept(folder / name / f"{key}.json", job) for key, job in jobs.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").drop(columns="verdict")
    study.show(table, folder / f"{name}.csv")


def main() -> None:
    parser = study.parser(__doc__, "by_simulation")
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--networks", type=Path, metavar="FOLDER")
    parser.add_argument("--exact", type=Path, default=Path("out/calibration/sitewise-600"))
    parser.add_argument("--dask", metavar="ADDRESS", help="of a scheduler")
    options = parser.parse_args()
    folder, parts = options.folder, options.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if "cost" in parts:
        jobs = {f"{s}x{n}": lambda s=s, n=n: cost(of_size(s, n, 0.6, 0).command) for s, n in SIZES}
        show_costs(folder, "cost", {"ozone": lambda: cost(ozone(0).command)} | jobs)
    if "networks" in parts and options.networks:
        found = sorted(path.parent for path in options.networks.glob("*/observations.csv"))
        show_costs(
            folder, "networks", {f.name: partial(cost, partial(in_folder, f)) for f in found}
        )
    with study.executor(options.dask) as pool:
        for (sites, replicates), (fits, count) in COVERAGE.items() if "coverage" in parts else ():
            name, seeds = f"coverage-{sites}x{replicates}", range(fits)
            each = {folder / name / f"{k}.json": (sites, replicates, k, count) for k in seeds}
            exact = [options.exact / f"plain-{k}.json" for k in seeds if sites == 40]
            table = coverage_table(study.run_each(pool, coverage, each), exact)
            study.show(table, folder / f"{name}.csv")
        if "misfit" in parts:
            cases = [(*design, seed) for seed in range(5) for design in MISFITS]
            each = {folder / "misfit/{}-{}x{}-{}.json".format(*case): case for case in cases}
            warned = pd.DataFrame(study.run_each(pool, misfit, each)).groupby("design")["warned"]
            study.show(warned.agg(["size", "sum"]), folder / "misfit.csv")


if __name__ == "__main__":
    main()
