"""What it costs not to know the margins: CPU time to convergence, with them and without.

python benchmarks/unknown_margins.py [--sets 3]

The record has 40 stations and 150 replicates, and delta is 0.75. Compiling is left out.
"""

import dataclasses
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import study
from scipy import stats

import htsm

SITES, REPLICATES, DELTA = 40, 150, 0.75


def peaks_of(seed: int, known: bool) -> Any:
    rng = np.random.default_rng(seed)
    location, scale = rng.normal(20, 4, SITES), 2 * np.exp(rng.normal(0, 0.2, SITES))
    shape = rng.uniform(-0.2, 0.2, SITES)
    network = htsm.simulate(
        rng.uniform(size=(SITES, 2)),
        REPLICATES,
        mixture=htsm.HuserWadsworth(DELTA, 1.0),
        correlation=htsm.Matern(0.3, 0.5),
        margin=htsm.GeneralizedPareto(location, scale, shape),
        prob_below=0.5,
        seed=seed,
    )
    if not known:
        return htsm.censor(network)
    tail = stats.genpareto(shape, location, scale)
    peaks = htsm.censor(network, threshold=tail.isf(0.2), prob_below=0.9, margins="fixed")
    cells, true = peaks.exceedances, np.log(0.5) + tail.logsf(network.values)
    cells = cells._replace(log_tail_low=true[cells.replicate, cells.site])
    return dataclasses.replace(peaks, exceedances=cells)


def cost(seed: int, known: bool) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", htsm.HtsmWarning)
        peaks = peaks_of(seed, known)
        htsm.fit(peaks, draws=1, warmup=0, progress=False)
        began = time.process_time()
        fit = htsm.fit(peaks, progress=False)
    summary = fit.summary()
    return {
        "CPU seconds": time.process_time() - began,
        "converged": bool(fit.converged),
        "draws": fit.idata["posterior"].sizes["draw"],
        "slowest": summary["ess_bulk"].idxmin(),
        "delta": summary["mean"]["delta"],
        "sd": summary["sd"]["delta"],
    }


def main() -> None:
    parser = study.parser(__doc__, "unknown_margins")
    parser.add_argument("--sets", type=int, default=3)
    options = parser.parse_args()
    rows = {
        (seed, name): study.kept(
            options.folder / f"{seed}-{name}.json", partial(cost, seed, name == "known")
        )
        for seed in range(options.sets)
        for name in ("known", "default")
    }
    study.show(pd.DataFrame(rows.values(), index=pd.Index(list(rows))), options.folder / "cost.csv")


if __name__ == "__main__":
    main()
