"""Return levels from a window that slides along the record, as a check for change."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from htsm.analysis.exploration import stack, summarise, try_censor, whole_years
from htsm.errors import InputError
from htsm.margins.covariates import calendar
from htsm.margins.estimation import DRAWS
from htsm.margins.peaks import Peaks
from htsm.margins.record import MarginDraws

_MOST_WINDOWS = 12
_FEWEST_YEARS = 6


def exceeded_once_in(replicates: float, margins: MarginDraws) -> np.ndarray:
    """The level with probability 1 / replicates; NaN where that is below the threshold."""
    share = 1 / (replicates * (1 - margins.prob_below))
    return stats.genpareto.isf(share, margins.shape, margins.threshold, margins.scale)


def sliding_return_levels(
    peaks: Peaks, period: float | None, window: float | None, rounding: Any
) -> xr.Dataset:
    """Fit margins without covariates in time to each window, and give their return level.

    `period` and `window` are in years if the record has at least six, and in replicates
    otherwise. By default they are 50 years (or the record's length), and 10 years or 30
    replicates, whichever is longer (or a third of the record).
    """
    margins = peaks.margins
    network = margins.network
    years = calendar(network.times).get("year")
    in_years = years is not None and whole_years(years).max() + 1 >= _FEWEST_YEARS
    if years is not None and in_years:
        clock, origin = whole_years(years), float(np.round(years.min(), 2))
        # A gap does not make the year shorter: most years show its length.
        per_unit = float(
            np.quantile(np.unique(clock, return_counts=True)[1], 0.75, method="higher")
        )
    else:
        order = np.arange(len(network.times)) if years is None else np.argsort(np.argsort(years))
        clock, origin, per_unit = order.astype(float), 0.0, 1.0
    span, unit = int(clock.max()) + 1, "years" if in_years else "replicates"
    if window is None:
        window = min(max(10, np.ceil(30 / per_unit)), span // 2) if in_years else max(span // 3, 1)
    width = round(_at_least_one(window, "window", unit))
    period = _at_least_one((50 if in_years else span) if period is None else period, "period", unit)
    if width > span:
        raise InputError(f"The window of {width} {unit} is longer than the record's {span}.")
    quantile = margins.quantile or max(float(np.median(peaks.prob_below)), 0.5)
    if period * per_unit * (1 - quantile) < 1:
        raise InputError(
            f"The level reached once in {period:g} {unit} lies below the threshold. "
            f"Choose a period of at least {np.ceil(1 / (1 - quantile) / per_unit):g}."
        )

    starts = np.unique(np.linspace(0, span - width, _MOST_WINDOWS).round())
    fixed = [name for name in margins.scale_covariates if name not in margins.time_covariates]
    rows: list[xr.Dataset | tuple[np.ndarray, np.ndarray]] = []
    for start in starts:
        inside = (clock >= start) & (clock < start + width)
        part = replace(
            network,
            values=network.values[inside],
            times=network.times[inside],
            time_covariates=None,
        )
        trial = try_censor(
            part, quantile=quantile, scale_covariates=fixed, rounding=rounding, seed=margins.seed
        )
        if isinstance(trial, str):
            rows.append(xr.Dataset({"problem": trial}))
            continue
        fit, draws = trial.margins.estimate(), trial.margins.draws(DRAWS)
        level = exceeded_once_in(period * per_unit, fit)
        level[np.isnan(part.values).all(axis=0)] = np.nan
        # A draw whose level is below the threshold is censored there, like a reading.
        resampled = np.fmax(exceeded_once_in(period * per_unit, draws), draws.threshold)
        rows.append((level, resampled))

    # The mean is over stations seen in every window, lest a new station pass for a change.
    fitted = [row for row in rows if isinstance(row, tuple)]
    always = np.asarray(np.isfinite([level for level, _ in fitted]).all(axis=0))
    datasets = [
        xr.Dataset(
            {"problem": ""}
            | summarise("return_level", *row)
            | {"mean_return_level": _mean_over(always, *row)}
        )
        if isinstance(row, tuple)
        else row
        for row in rows
    ]
    middles = pd.Index(origin + starts + width / 2, name="window")
    result = stack(datasets, middles, network.station_ids)
    return result.assign_attrs(period=period, width=width, unit=unit, per_unit=per_unit)


def _mean_over(sites: np.ndarray, level: np.ndarray, draws: np.ndarray) -> xr.Variable:
    return summarise("level", np.where(sites, level, np.nan), draws)["mean_level"]


def _at_least_one(value: Any, name: str, unit: str) -> float:
    if not isinstance(value, numbers.Real) or not 1 <= float(value) < np.inf:
        raise InputError(f"The {name} must be a number of {unit}, at least 1, not {value!r}.")
    return float(value)
