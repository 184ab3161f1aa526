"""Whether the fitted tails expect as many very large readings as the record holds."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from htsm.analysis.local_margins import changes_in_time, pareto_sf
from htsm.analysis.summaries import by_block, ratio, resample, summarise
from htsm.margins.peaks import EXCEEDANCE

if TYPE_CHECKING:
    from htsm.inference.result import Fit

_ONE_IN = np.array([2, 5, 10, 20, 50, 100, 200, 500, 1000])
_FEWEST_EXPECTED = 10


def margin_check(fit: "Fit", interval: float = 0.95) -> pd.DataFrame:
    """By `one_in`: how many exceedances pass the level that one in so many should.

    `observed_lower` and `observed_upper` come from resampling whole replicates. A rounded
    reading counts by the share of its interval's probability that lies beyond the level.
    """
    draws, cells = fit._posterior.draws(40), fit.peaks.exceedances
    valid = np.asarray(cells.valid)
    row, site, low = (np.asarray(a)[valid] for a in (cells.replicate, cells.site, cells.low))
    high = low if cells.high is None else np.asarray(cells.high)[valid]
    parameters = np.empty((3, len(row)))
    for replicate in np.unique(row) if changes_in_time(fit) else [None]:
        own = slice(None) if replicate is None else row == replicate
        margins = fit._posterior.margins(
            draws, replicate=None if replicate is None else int(replicate)
        )
        parameters[:, own] = np.median(np.array(margins[:3])[..., site[own]], axis=1)
    threshold, scale, shape = parameters
    most, least = (pareto_sf(np.maximum(y - threshold, 0) / scale, shape) for y in (low, high))

    one_in = _ONE_IN[(len(row) / _ONE_IN >= _FEWEST_EXPECTED) | (_ONE_IN == 2)]
    cut = 1 / one_in[:, None]
    beyond = np.where(most > least, np.clip(ratio(cut - least, most - least), 0, 1), most < cut)
    exceeding = (np.asarray(fit.peaks.kind) == EXCEEDANCE).sum(axis=1)
    counts = np.array([exceeding, *(np.bincount(row, part, len(exceeding)) for part in beyond)])
    totals = resample(by_block(counts), np.random.default_rng(0))
    band = summarise(len(row) * ratio(totals[:, 1:], totals[:, :1]), interval, "observed")
    columns = {"expected": len(row) / one_in} | band | {"observed": beyond.sum(axis=1)}
    return pd.DataFrame(columns, index=pd.Index(one_in, name="one_in"))
