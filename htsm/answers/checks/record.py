"""The record against the model: its very large readings, and its upper means and maxima."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from htsm.answers.summaries import by_block, envelope, ratio, resample, summarise, top_ranks
from htsm.margins.censoring.peaks import EXCEEDANCE
from htsm.results.draws import Draws
from htsm.results.fit import Fit, draws_of

_ONE_IN = np.array([2, 5, 10, 20, 50, 100, 200, 500, 1000])
_FEWEST_EXPECTED = 10


def margin_check(fit: Fit, interval: float = 0.95) -> pd.DataFrame:
    """By `one_in`: how many exceedances pass the level that one in so many should.

    `observed_lower` and `observed_upper` come from resampling whole replicates. A rounded
    reading counts by the share of its interval's probability that lies beyond the level.
    """
    draws, cells = draws_of(fit, 40), fit.peaks.exceedances
    valid = np.asarray(cells.valid)
    row, site, low = (np.asarray(a)[valid] for a in (cells.replicate, cells.site, cells.low))
    high = low if cells.high is None else np.asarray(cells.high)[valid]
    most, least = np.empty((2, len(row)))
    changing = draws.source.changes_in_time
    for replicate in np.unique(row) if changing else [0]:
        own = row == replicate if changing else slice(None)
        margin = draws.in_replicates([replicate]).margins[0].take(moment=0).median("draw")
        margin = margin.take(site=site[own])
        most[own], least[own] = (np.exp(margin.log_sf_above(y[own])) for y in (low, high))

    one_in = _ONE_IN[(len(row) / _ONE_IN >= _FEWEST_EXPECTED) | (_ONE_IN == 2)]
    cut = 1 / one_in[:, None]
    beyond = np.where(most > least, np.clip(ratio(cut - least, most - least), 0, 1), most < cut)
    exceeding = (np.asarray(fit.peaks.kind) == EXCEEDANCE).sum(axis=1)
    counts = np.array([exceeding, *(np.bincount(row, part, len(exceeding)) for part in beyond)])
    totals = resample(by_block(counts), np.random.default_rng(0))
    band = summarise(len(row) * ratio(totals[:, 1:], totals[:, :1]), interval, "observed")
    columns = {"expected": len(row) / one_in} | band | {"observed": beyond.sum(axis=1)}
    return pd.DataFrame(columns, index=pd.Index(one_in, name="one_in"))


STATISTICS = ("mean", "maximum")
_RECORDS, _CHECKED_SHARE = 1000, 0.2


def _upper(shares: np.ndarray, seen: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """From (..., replicates, sites), with 0 in the gaps, to (..., statistics, ranks)."""
    both = np.stack([shares.sum(axis=-1) / seen.sum(axis=-1), shares.max(axis=-1)], axis=-2)
    return np.sort(both, axis=-1)[..., -ranks]


def quantile_check(
    draws: Draws, values: np.ndarray, interval: float, rng: np.random.Generator
) -> xr.Dataset:
    """Readings are ranked within each station, so that only the dependence is judged.

    A simulated record deals out each station's observed ranks in the order of the simulated
    values. It therefore has the record's own length, gaps and ties.
    """
    values = values[kept := ~np.isnan(values).all(axis=1)]
    seen, ranks = ~np.isnan(values), top_ranks(len(values), _CHECKED_SHARE)
    shares = stats.rankdata(values, axis=0, nan_policy="omit") / (seen.sum(axis=0) + 1)
    shares = np.nan_to_num(shares)
    ordered = np.sort(shares, axis=0)
    count, curves = -(-_RECORDS // len(draws)), []
    clock = None if draws.clock is None else np.tile(draws.clock[kept], count)
    for draw in draws:
        x = draw.simulate(count * len(values), rng, clock=clock).reshape(count, *values.shape)
        dealt = np.empty_like(x)
        np.put_along_axis(dealt, np.argsort(np.where(seen, x, -np.inf), axis=1), ordered, axis=1)
        curves.append(_upper(dealt, seen, ranks))
    bands = [envelope(part, interval) for part in np.moveaxis(np.concatenate(curves), 1, 0)]
    found = {name: np.array([band[name] for band in bands]) for name in bands[0]}
    found["observed"] = _upper(shares, seen, ranks)
    variables = {name: (("statistic", "rank"), part) for name, part in found.items()}
    return xr.Dataset(variables, {"statistic": list(STATISTICS), "rank": ranks})
