"""Reach, persistence and a delta that varies, fitted at once: the coverage of 95% intervals."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import study
from scipy import stats

import htsm

SITES, REPLICATES = 40, 300
OPTIONS = {"reach": True, "persistence": True, "delta_covariates": "x"}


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


def coverage(seed: int) -> dict[str, bool]:
    warnings.simplefilter("ignore", htsm.HtsmWarning)
    rng = np.random.default_rng([7, seed])
    truth = {"delta": rng.uniform(0.35, 0.8), "reach": 0.2 * 10 ** rng.random(), "rho": 0.15}
    truth |= {"persistence": rng.uniform(0.05, 0.85), "logit_delta_per_x": rng.normal(0, 1.2)}
    network = record(rng.uniform(size=(SITES, 2)), truth, [8, seed])
    fit = htsm.fit(network, "hw", seed=seed, progress=False, **OPTIONS)
    low, high = (fit.summary()[end] for end in ("hpd_low", "hpd_high"))
    return {name: bool(low[name] <= value <= high[name]) for name, value in truth.items()}


def main() -> None:
    parser = study.parser(__doc__, "extensions")
    parser.add_argument("--sets", type=int, default=30)
    options = parser.parse_args()
    with study.executor(None) as pool:
        jobs = {options.folder / f"{seed}.json": (seed,) for seed in range(options.sets)}
        table = pd.DataFrame(study.run_each(pool, coverage, jobs)).sum().to_frame("held")
    table["band"] = "{:.0f} to {:.0f}".format(*stats.binom.interval(0.95, options.sets, 0.95))
    study.show(table, options.folder / "coverage.csv")


if __name__ == "__main__":
    main()
