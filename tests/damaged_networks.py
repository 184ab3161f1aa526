"""Networks with known margins, and the ordinary damage that real records suffer."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from margin_networks import network, readings, tails
from scipy import stats

from htsm.data.network import Network

KINDS = "low year", "stray lows", "zeros", "near zeros", "ties", "short", "late", "sizes", "datum"


class Case(NamedTuple):
    """`level` is each station's true one at the `chance`, and lies `rise` above its median."""

    network: Network
    options: dict
    chance: float
    level: np.ndarray
    rise: np.ndarray
    kinds: list


def damaged(seed, kinds=None):
    """Yearly maxima for an even seed, and readings every five days for an odd one."""
    rng, maxima = np.random.default_rng(seed), seed % 2 == 0
    kinds = (
        rng.choice(KINDS, rng.integers(1, 4), replace=False).tolist() if kinds is None else kinds
    )
    count, sites = rng.choice([30, 50, 80] if maxima else [200, 400, 1100]), rng.choice([4, 8, 14])
    scale, shape = 2 * np.exp(rng.normal(0, 0.15, sites)), rng.uniform(-0.3, 0.25)
    location, chance = rng.choice([8, 30]), 0.01 if maxima else 0.002

    def law(tail):
        if maxima:
            return stats.genextreme.isf(tail, -shape, location, scale)
        return readings(np.asarray(tail), location, scale, shape)

    tail, some = tails(rng, count, sites), rng.permutation(sites)[: sites // 3]
    values, level, median = law(tail), law(chance), law(0.5)
    dry = tail > rng.uniform(0.55, 0.9)
    if "zeros" in kinds or "near zeros" in kinds:
        floor = law(tail[dry].min())
        values, level, median = values - floor, level - floor, median - floor
        values[dry] = 0 if "zeros" in kinds else rng.exponential(0.01, dry.sum())
    if "low year" in kinds:
        values[rng.integers(count)] *= rng.uniform(0, 0.6)
    if "stray lows" in kinds:
        values[rng.integers(count, size=3), rng.integers(sites, size=3)] = rng.choice([0, -99])
    if "ties" in kinds:
        values = values.round()
    if "short" in kinds:
        values[count // 8 :, some] = np.nan
    if "late" in kinds:
        values[: -count // 4, some[:1] if "short" not in kinds else []] = np.nan
    size = 10 ** rng.uniform(0, 4, sites) if "sizes" in kinds else np.ones(sites)
    datum = 1e5 * ("datum" in kinds)
    options = {"margin_law": "gev" if maxima else "gpd"}
    if rng.random() < 0.3:
        options |= {"threshold_covariates": ["year"], "scale_covariates": ["year"]}
    times = pd.date_range("1940", periods=count, freq="YS" if maxima else "5D")
    data = network(values * size + datum, times)
    return Case(data, options, chance, level * size + datum, (level - median) * size, kinds)
