"""The upper quantiles of the mean and the maximum over stations: the record against the model."""

import numpy as np
import xarray as xr
from scipy import stats

from htsm.analysis.process import Process
from htsm.analysis.summaries import envelope, top_ranks
from htsm.spatial.gaussian_fields import GaussianFields

STATISTICS = ("mean", "maximum")
_RECORDS, _CHECKED_SHARE = 1000, 0.2


def _upper(shares: np.ndarray, seen: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """From (..., replicates, sites), with 0 in the gaps, to (..., statistics, ranks)."""
    both = np.stack([shares.sum(axis=-1) / seen.sum(axis=-1), shares.max(axis=-1)], axis=-2)
    return np.sort(both, axis=-1)[..., -ranks]


def quantile_check(
    each: list[Process],
    coordinates: np.ndarray,
    values: np.ndarray,
    interval: float,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Readings are ranked within each station, so that only the dependence is judged.

    A simulated record deals out each station's observed ranks in the order of the simulated
    values. It therefore has the record's own length, gaps and ties.
    """
    values = values[~np.isnan(values).all(axis=1)]
    seen, ranks = ~np.isnan(values), top_ranks(len(values), _CHECKED_SHARE)
    shares = stats.rankdata(values, axis=0, nan_policy="omit") / (seen.sum(axis=0) + 1)
    shares = np.nan_to_num(shares)
    ordered, gaussian = np.sort(shares, axis=0), GaussianFields(coordinates)
    count, curves = -(-_RECORDS // len(each)), []
    for process in each:
        size = count * len(values)
        z = gaussian.sample(process.correlation, rng.standard_normal((size, len(coordinates))))
        x = process.noisy(process.radii(size, rng), z, rng).reshape(count, *values.shape)
        dealt = np.empty_like(x)
        np.put_along_axis(dealt, np.argsort(np.where(seen, x, -np.inf), axis=1), ordered, axis=1)
        curves.append(_upper(dealt, seen, ranks))
    bands = [envelope(part, interval) for part in np.moveaxis(np.concatenate(curves), 1, 0)]
    found = {name: np.array([band[name] for band in bands]) for name in bands[0]}
    found["observed"] = _upper(shares, seen, ranks)
    variables = {name: (("statistic", "rank"), part) for name, part in found.items()}
    return xr.Dataset(variables, {"statistic": list(STATISTICS), "rank": ranks})
