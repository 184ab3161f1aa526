"""The record against the model: its very large readings, and its upper means and maxima."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from htsm.answers.summaries import by_block, envelope, ratio, resample, summarise, top_ranks
from htsm.margins.censoring.peaks import EXCEEDANCE
from htsm.model.measures import records_like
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


def _upper(shares: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """From (sites, replicates) to (statistics, ranks)."""
    return np.sort([np.nanmean(shares, axis=0), np.nanmax(shares, axis=0)])[:, -ranks]


def quantile_check(
    draws: Draws, values: np.ndarray, interval: float, rng: np.random.Generator
) -> xr.Dataset:
    """Readings are ranked within each station, so that only the dependence is judged."""
    values = values[kept := ~np.isnan(values).all(axis=1)].T
    ranks, clock = (
        top_ranks(kept.sum(), _CHECKED_SHARE),
        None if draws.clock is None else draws.clock[kept],
    )
    shares = stats.rankdata(values, axis=1, nan_policy="omit")
    shares /= np.isfinite(shares).sum(axis=1, keepdims=True) + 1
    records = records_like(shares, draws, -(-_RECORDS // len(draws)), clock, rng)
    bands = [envelope(part, interval) for part in np.stack([_upper(x, ranks) for x in records], 1)]
    found = {name: np.array([band[name] for band in bands]) for name in bands[0]}
    found["observed"] = _upper(shares, ranks)
    variables = {name: (("statistic", "rank"), part) for name, part in found.items()}
    return xr.Dataset(variables, {"statistic": list(STATISTICS), "rank": ranks})
