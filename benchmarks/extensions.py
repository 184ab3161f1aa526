"""Reach, persistence and a delta that varies: calibration, cost, and what they mend.

python benchmarks/extensions.py [PART ...] [--networks FOLDER]

coverage  of 95% intervals. Each whole command's networks also judge other records of its sites.
networks  whole commands on three real records in --networks, with an empty cache, and records
          simulated from them. Run nothing beside it.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import study
from by_simulation import FLAGS, coverage_table, in_folder, judged, other_posterior, whole_fit
from problems import Problem
from scipy import stats
from scipy.spatial.distance import cdist
from whole_command import measure
from yardstick import yardstick

import htsm
from htsm.data.time.steps import clock_of
from htsm.results.fit import draws_of

SITES, REPLICATES, FITS, RECORDS = 40, 300, 30, 5
OPTIONS = {"reach": True, "persistence": True, "delta_covariates": "x"}
IN_TIME = "--reach", "--persistence"
# The extended model's flags, the level, and the distances in km at which chi is compared.
NETWORKS = {
    "eastern_us_daily_rain": (IN_TIME, 0.95, (1200, 1400)),
    "ushcn_summer_tmax": (IN_TIME, 0.95, (2000, 3000)),
    "central_us_summer_rain": (("--reach", "--delta-covariates", "lon"), 0.9, (800, 1200)),
}


def record(positions: np.ndarray, truth: dict[str, float], seed: Any) -> Any:
    """Every station has its own margin, and the dates are summers."""
    rng, count = np.random.default_rng(seed), len(positions)
    days = pd.date_range("2001-01-01", periods=5 * REPLICATES)
    location, scale = rng.normal(20, 4, count), 2 * np.exp(rng.normal(0, 0.2, count))
    return htsm.simulate(
        positions,
        days[days.month.isin([6, 7, 8])][:REPLICATES],
        mixture=htsm.HuserWadsworth(truth["delta"], 1.0),
        correlation=htsm.Matern(truth["rho"], 0.5),
        margin=htsm.GeneralizedPareto(location, scale, rng.uniform(-0.2, 0.2, count)),
        prob_below=0.5,
        reach=truth["reach"],
        persistence=truth["persistence"],
        delta_slopes={"x": truth["logit_delta_per_x"]},
        seed=int(rng.integers(2**31)),
    )


def coverage(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([7, seed])
    positions = rng.uniform(size=(SITES, 2))
    truth = {"delta": rng.uniform(0.35, 0.8), "reach": np.exp(rng.uniform(np.log(0.2), np.log(2)))}
    truth |= {"persistence": rng.uniform(0.05, 0.85), "logit_delta_per_x": rng.normal(0, 1.2)}
    truth["rho"] = 0.15
    networks = [record(positions, truth, [8, seed, k]) for k in range(RECORDS)]
    fit, engine = whole_fit(Problem(networks[0], OPTIONS, truth), seed)
    others = (other_posterior(engine, networks[k], [seed, k]) for k in range(1, RECORDS))
    sets = [judged(each, truth) for each in (fit.idata["posterior"], *others)]
    return {"sets": sets, "truth": truth, "checks": fit.record["simulation"]}


class Measures:
    """Of records with the real one's gaps. Each station is ranked within its own readings."""

    def __init__(self, fit: Any, level: float, far: tuple[float, float]) -> None:
        network, self.level = fit.network, level
        self.seen, self.clock = ~np.isnan(network.values), clock_of(network.times, network.timeline)
        distance = cdist(*[fit.peaks.sites.coordinates] * 2)
        classes = {"chi, 100-300 km": (100, 300), "chi, 600-800 km": (600, 800), "chi, far": far}
        self.pairs = {k: (distance > a) & (distance <= b) for k, (a, b) in classes.items()}
        self.ordered = np.sort(self.shares(network.values), axis=0)

    def shares(self, values: np.ndarray) -> np.ndarray:
        ranks = stats.rankdata(values, axis=0, nan_policy="omit")
        return np.nan_to_num(ranks / (self.seen.sum(axis=0) + 1))

    def dealt(self, x: np.ndarray) -> np.ndarray:
        """The real shares, ties and all, in the order of simulated values."""
        found, order = np.empty(x.shape), np.argsort(np.where(self.seen, x, -np.inf), axis=0)
        np.put_along_axis(found, order, self.ordered, axis=0)
        return found

    def __call__(self, shares: np.ndarray) -> dict[str, float]:
        above, reporting = (shares > self.level).astype(float), np.maximum(self.seen.sum(axis=1), 1)
        rare = shares > 1 - (1 - self.level) / 5
        both, one, joined = above.T @ above, above.T @ self.seen, np.diff(self.clock) == 1
        found = {
            "a quarter above the level": np.sum(above.sum(axis=1) >= reporting / 4),
            "a tenth above one 5 times rarer": np.sum(rare.sum(axis=1) >= reporting / 10),
        }
        found |= {name: both[pairs].sum() / one[pairs].sum() for name, pairs in self.pairs.items()}
        again, could = ((above[:-1] * x[1:])[joined].sum() for x in (above, self.seen))
        return found | {"exceeding again": again / could}


def fitted(source: Path, flags: tuple[str, ...], path: Path) -> dict[str, Any]:
    fit, found = measure(partial(in_folder, source), "--quantile", "0.9", *flags)
    fit.save(path)
    replicates, sites = fit.peaks.kind.shape
    found["yardsticks"] = round(found["cpu_s"] / yardstick(sites, replicates))
    return found | {"text": repr(fit), "notes": fit.notes}


def compared(name: str, paths: dict[str, Path]) -> pd.DataFrame:
    """Each model's median and 95% range, over 200 records."""
    columns, rng = {}, np.random.default_rng(0)
    for label, path in paths.items():
        fit = htsm.load(path)
        measures = Measures(fit, *NETWORKS[name][1:])
        columns["record"] = pd.Series(measures(measures.shares(fit.network.values)))
        count, clock = len(measures.clock), measures.clock
        each = (draw.simulate(count, rng, clock=clock) for draw in draws_of(fit, 200))
        table = pd.DataFrame([measures(measures.dealt(x)) for x in each])
        for suffix, share in (("", 0.5), (" from", 0.025), (" to", 0.975)):
            columns[label + suffix] = table.quantile(share)
    return pd.DataFrame(columns)


def fit_once(source: Path, flags: tuple[str, ...], path: Path) -> None:
    found = study.kept(path.with_suffix(".json"), partial(fitted, source, flags, path))
    print(f"\n{path.stem}\n{found.pop('text')}\n{found}", flush=True)


def west_to_east(source: Path, folder: Path, name: str = "central_us_summer_rain") -> None:
    """At the default threshold, and at one that keeps more of these maxima."""
    flags = *NETWORKS[name][0], "--quantile", "0.6"
    fit_once(source / name, flags, folder / f"{name}-lower.nc")
    places = pd.DataFrame({"lon": [-102, -100, -98, -96, -94, -92], "lat": 38.5})
    for label in ("extended", "lower"):
        with warnings.catch_warnings(action="ignore", category=htsm.HtsmWarning):
            found = htsm.answers.tail_class(htsm.load(folder / f"{name}-{label}.nc"), places)
        study.show(found.to_dataframe(), folder / f"west-to-east-{label}.csv")


def networks(source: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, (flags, *_) in NETWORKS.items():
        paths = {label: folder / f"{name}-{label}.nc" for label in ("extended", "plain")}
        for path, own in zip(paths.values(), (flags, FLAGS), strict=True):
            fit_once(source / name, own, path)
        study.show(compared(name, paths), folder / f"{name}.csv")
    west_to_east(source, folder)


def main() -> None:
    parser = study.parser(__doc__, "extensions")
    parser.add_argument("parts", nargs="*", help="coverage, networks; by default both")
    parser.add_argument("--networks", type=Path, metavar="FOLDER")
    parser.add_argument("--dask", metavar="ADDRESS", help="of a scheduler")
    options = parser.parse_args()
    folder, parts = options.folder, options.parts or ("coverage", "networks")
    if unknown := set(parts) - {"coverage", "networks"}:
        parser.error(f"there is no part {unknown.pop()!r}")
    if "networks" in parts and options.networks:
        networks(options.networks, folder / "networks")
    if "coverage" in parts:
        jobs = {folder / "coverage" / f"{seed}.json": (seed,) for seed in range(FITS)}
        with study.executor(options.dask) as pool:
            results = study.run_each(pool, coverage, jobs)
        study.show(coverage_table(results, []), folder / "coverage.csv")


if __name__ == "__main__":
    main()
