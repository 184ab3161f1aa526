"""Readings past the fitted 10-year levels, over the number expected, in each record itself.

Each folder holds observations.csv and stations.csv. One row compares the default threshold with
the 0.9 quantile. A record of under 1,000 readings a station is left out.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import study
from scipy import stats

import htsm
from htsm.answers.question import replicates_per_year


def main() -> None:
    parser = study.parser(__doc__, "default_threshold")
    parser.add_argument("records", type=Path, nargs="+", help="folders")
    arguments, rows = parser.parse_args(), {}
    for folder in arguments.records:
        network = htsm.read(folder / "observations.csv", stations=folder / "stations.csv")
        counts = np.isfinite(network.values).sum(axis=0)
        if np.median(counts) < 1000:
            continue
        period = 10 * replicates_per_year(network)[0]
        row = {"years": 10 * np.median(counts) / period, "expected": counts.sum() / period}
        for name, quantile in (("at 0.9", 0.9), ("by default", None)):
            margins = htsm.censor(network, quantile=quantile).margins
            threshold, scale, shape, below = margins.estimate()
            levels = stats.genpareto.isf(1 / period / (1 - below), shape, threshold, scale)
            row[name] = (network.values > levels).sum() / row["expected"]
        rows[folder.name] = row | {"default quantile": margins.quantile}
    study.show(pd.DataFrame(rows).T, arguments.folder / "table.csv")


if __name__ == "__main__":
    main()
