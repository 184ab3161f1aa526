"""Tables for choosing thresholds and margins before a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from htsm.analysis import arguments
from htsm.errors import InputError
from htsm.margins.censor import censor
from htsm.margins.covariates import calendar
from htsm.margins.estimation import DRAWS, block_weights, blocks
from htsm.margins.peaks import EXCEEDANCE, MISSING, Peaks

QUANTILES = (0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975)
STATISTICS = ("estimate", "lower", "upper")
FEWEST_EXCEEDANCES = 20


def summarise(name: str, estimate: np.ndarray, draws: np.ndarray) -> dict[str, xr.Variable]:
    """An estimate and its 90% interval: by station as `name`, and averaged as `mean_name`."""

    def with_interval(estimate: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return np.array([estimate, *np.quantile(draws, [0.05, 0.95], axis=0)])

    known = np.isfinite(estimate)
    mean = np.full(3, np.nan)
    if known.any():
        mean = with_interval(estimate[known].mean(), draws[:, known].mean(axis=1))
    by_station = np.where(known, with_interval(estimate, np.where(known, draws, 0)), np.nan)
    return {
        name: xr.Variable(("statistic", "station"), by_station),
        f"mean_{name}": xr.Variable("statistic", mean),
    }


def stack(rows: list[xr.Dataset], index: pd.Index, stations: list[str]) -> xr.Dataset:
    """Join along `index`. A row that could not be fitted has only a `problem`; the rest is NaN."""
    good = next((row for row in rows if not row["problem"].item()), None)
    if good is None:
        raise InputError(f"No {index.name} could be fitted. {rows[0]['problem'].item()}")
    blank = good.drop_vars("problem") * np.nan
    filled = [blank.merge(row) if row["problem"].item() else row for row in rows]
    labels = {"statistic": list(STATISTICS), "station": stations}
    return xr.concat(filled, index, data_vars="all").assign_coords(labels)


def try_censor(network: Any, **options: Any) -> Peaks | str:
    """The peaks, or the reason why there are none worth fitting."""
    try:
        peaks = censor(network, neighbours=0, **options)
    except InputError as error:
        return str(error)
    count = int(peaks.exceedances.valid.sum())
    if count < FEWEST_EXCEEDANCES:
        return f"There are only {count} exceedances; {FEWEST_EXCEEDANCES} are needed."
    return peaks


def station_table(peaks: Peaks) -> pd.DataFrame:
    """Each station's position, counts and fitted margin, at the mean covariates."""
    margins = peaks.margins
    network, fit, draws = margins.network, margins.estimate(), margins.draws(DRAWS)
    axes = ("lon", "lat") if network.geographic else ("x", "y")
    columns = {
        **dict(zip(axes, network.positions.T, strict=True)),
        "readings": (peaks.kind != MISSING).sum(axis=0),
        "exceedances": (peaks.kind == EXCEEDANCE).sum(axis=0),
        "resolution": margins.resolution,
        "threshold": fit.threshold,
        "prob_below": fit.prob_below,
        "scale": fit.scale,
        "scale_se": draws.scale.std(axis=0),
        "shape": fit.shape,
        "shape_se": draws.shape.std(axis=0),
    }
    return pd.DataFrame(columns, index=pd.Index(network.station_ids, name="station"))


def threshold_scan(peaks: Peaks, quantiles: Sequence[float], options: dict[str, Any]) -> xr.Dataset:
    """Refit the margins above each quantile.

    Where the generalized Pareto holds, the shape stays level, and so does `modified_scale`:
    scale - shape * (threshold - chosen threshold), the scale implied at the chosen threshold.

    Args:
        options: the keywords of `censor` that do not set the threshold's level.
    """
    levels = arguments.quantiles(quantiles)
    network, chosen = peaks.margins.network, peaks.margins.threshold_at()
    rows = []
    for quantile in levels:
        trial = try_censor(network, quantile=float(quantile), **options)
        if isinstance(trial, str):
            rows.append(xr.Dataset({"problem": trial}))
            continue
        fit, draws = trial.margins.estimate(), trial.margins.draws(DRAWS)
        counts = (trial.kind == EXCEEDANCE).sum(axis=0)
        blank = np.where(counts > 0, 0.0, np.nan)
        modified = [x.scale - x.shape * (fit.threshold - chosen) for x in (fit, draws)]
        excess, excess_draws = _mean_excess(trial)
        variables = {
            "problem": "",
            "threshold": ("station", fit.threshold + blank),
            "exceedances": ("station", counts),
            **summarise("shape", fit.shape + blank, draws.shape),
            **summarise("modified_scale", modified[0] + blank, modified[1]),
            **summarise("excess", excess, excess_draws),
        }
        rows.append(xr.Dataset(variables))
    return stack(rows, pd.Index(levels, name="level"), network.station_ids)


def _mean_excess(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """Each site's mean excess, and its bootstrap draws."""
    above = peaks.kind == EXCEEDANCE
    excess = np.where(above, peaks.margins.network.values - peaks.threshold, 0.0)
    rng = np.random.default_rng([peaks.margins.seed, 3])
    weights = block_weights(len(above), DRAWS, rng)[:, blocks(len(above))]
    with np.errstate(invalid="ignore"):
        return excess.sum(axis=0) / above.sum(axis=0), (weights @ excess) / (weights @ above)


def whole_years(years: np.ndarray) -> np.ndarray:
    """Years since the first reading, so that no winter is cut in two. Leap days are forgiven."""
    return np.floor(years - years.min() + 1.5 / 365)


def exceedance_rates(peaks: Peaks, by: str) -> pd.DataFrame:
    """The share of readings above their threshold, by "month" or by "time" (up to 30 periods)."""
    times = peaks.margins.network.times
    years = calendar(times).get("year")
    if by == "month":
        if not isinstance(times, pd.DatetimeIndex):
            raise InputError("Rates by month need dates, and these times are not. Use by='time'.")
        groups = times.month
    elif by != "time":
        raise InputError(f"Rates are by 'time' or by 'month', not by {by!r}.")
    elif years is not None and np.ptp(years) >= 8:
        # Whole years, so that the season does not show as change.
        elapsed = whole_years(years)
        width = elapsed.max() // 30 + 1
        groups = np.round(years.min(), 2) + elapsed // width * width
    else:
        order = np.arange(len(times)) if years is None else np.argsort(np.argsort(years))
        width = -(-len(times) // 30)
        starts = order // width * width
        groups = starts if years is None else times.sort_values()[starts]
    counts = pd.DataFrame(
        {
            "readings": (peaks.kind != MISSING).sum(axis=1),
            "exceedances": (peaks.kind == EXCEEDANCE).sum(axis=1),
        }
    )
    table = counts.groupby(pd.Index(groups, name=by)).sum()
    return table.assign(rate=table["exceedances"] / table["readings"])
