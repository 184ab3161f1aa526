"""Tables for choosing thresholds and margins before a fit."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from htsm.answers import arguments
from htsm.data.station_data import axes
from htsm.errors import InputError
from htsm.margins.censoring.censor import censor
from htsm.margins.censoring.peaks import EXCEEDANCE, MISSING, Peaks
from htsm.margins.covariates import calendar
from htsm.margins.estimation.coefficients import DRAWS, block_weights, blocks
from htsm.margins.estimation.sitewise import as_margin
from htsm.margins.prediction.margin import reading_limits

QUANTILES = (0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975)
HIGH_QUANTILES = (0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998)  # to lie around a high threshold
STATISTICS = ("estimate", "lower", "upper")
FEWEST_EXCEEDANCES = 20


def _summarise(
    name: str, estimate: np.ndarray, draws: np.ndarray, among: np.ndarray | bool = True
) -> dict[str, xr.Variable]:
    """An estimate and its 90% interval: by station as `name`, and averaged `among` some as
    `mean_name`."""

    def with_interval(estimate: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return np.array([estimate, *np.quantile(draws, [0.05, 0.95], axis=0)])

    known = np.isfinite(estimate)
    mean = np.full(3, np.nan)
    if (used := known & among).any():
        mean = with_interval(estimate[used].mean(), draws[:, used].mean(axis=1))
    by_station = np.where(known, with_interval(estimate, np.where(known, draws, 0)), np.nan)
    return {
        name: xr.Variable(("statistic", "station"), by_station),
        f"mean_{name}": xr.Variable("statistic", mean),
    }


def _stack(rows: list[xr.Dataset], index: pd.Index, stations: list[str]) -> xr.Dataset:
    """Join along `index`. A row that could not be fitted has only a `problem`; the rest is NaN."""
    good = next((row for row in rows if not row["problem"].item()), None)
    if good is None:
        raise InputError(f"No {index.name} could be fitted. {rows[0]['problem'].item()}")
    blank = good.drop_vars("problem") * np.nan
    filled = [
        blank.assign(problem=row["problem"]) if row["problem"].item() else row for row in rows
    ]
    labels = {"statistic": list(STATISTICS), "station": stations}
    return xr.concat(filled, index, data_vars="all").assign_coords(labels)


def _try_censor(network: Any, **options: Any) -> Peaks | str:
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
    columns = {
        **dict(zip(axes(network), network.positions.T, strict=True)),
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
        trial = _try_censor(network, quantile=float(quantile), **options)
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
            **_summarise("shape", fit.shape + blank, draws.shape),
            **_summarise("modified_scale", modified[0] + blank, modified[1]),
            **_summarise("excess", excess, excess_draws),
        }
        rows.append(xr.Dataset(variables))
    return _stack(rows, pd.Index(levels, name="level"), network.station_ids)


def _mean_excess(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """Each site's mean excess, and its bootstrap draws."""
    above = peaks.kind == EXCEEDANCE
    excess = np.where(above, peaks.margins.network.values - peaks.threshold, 0.0)
    rng = np.random.default_rng([peaks.margins.seed, 3])
    weights = block_weights(len(above), DRAWS, rng)[:, blocks(len(above))]
    with np.errstate(invalid="ignore"):
        return excess.sum(axis=0) / above.sum(axis=0), (weights @ excess) / (weights @ above)


def _whole_years(years: np.ndarray) -> np.ndarray:
    """Years since the first reading, so that no winter is cut in two. Leap days are forgiven."""
    return np.floor(years - years.min() + 1.5 / 365)


def exceedance_rates(peaks: Peaks, by: str) -> pd.DataFrame:
    """The share of readings above their threshold, by "month" or by "time" (up to 30 periods)."""
    times = peaks.margins.network.times
    years = calendar(peaks.margins.network).get("year")
    if by == "month":
        if (timeline := peaks.margins.network.timeline) is None:
            raise InputError("Rates by month need dates, and these times are not. Use by='time'.")
        groups = timeline.month
    elif by != "time":
        raise InputError(f"Rates are by 'time' or by 'month', not by {by!r}.")
    elif years is not None and np.ptp(years) >= 8:
        # Whole years, so that the season does not show as change.
        elapsed = _whole_years(years)
        width = elapsed.max() // 30 + 1
        groups = np.round(years.min(), 2) + elapsed // width * width
    else:
        order = np.arange(len(times)) if years is None else np.argsort(np.argsort(years))
        width = -(-len(times) // 30)
        starts = order // width * width
        groups = starts
        if years is not None:  # Text dates cannot be drawn.
            groups = (
                times.sort_values()[starts] if times.dtype.kind in "iM" else np.sort(years)[starts]
            )
    kinds = {"readings": peaks.kind != MISSING, "exceedances": peaks.kind == EXCEEDANCE}
    counts = pd.DataFrame({name: cells.sum(axis=1) for name, cells in kinds.items()})
    table = counts.groupby(pd.Index(groups, name=by)).sum()
    return table.assign(rate=table["exceedances"] / table["readings"])


_MOST_WINDOWS = 12
_FEWEST_YEARS = 6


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
    years = calendar(network).get("year")
    in_years = years is not None and _whole_years(years).max() + 1 >= _FEWEST_YEARS
    if years is not None and in_years:
        clock, origin = _whole_years(years), float(np.round(years.min(), 2))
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
    levels, problems = np.full((len(starts), 1 + DRAWS, len(network.stations)), np.nan), []
    for start, found in zip(starts, levels, strict=True):
        inside = (clock >= start) & (clock < start + width)
        values, times = network.values[inside], network.times[inside]
        part = replace(network, values=values, times=times, time_covariates=None)
        trial = _try_censor(
            part, quantile=quantile, scale_covariates=fixed, rounding=rounding, seed=margins.seed
        )
        problems.append(trial if isinstance(trial, str) else "")
        if not isinstance(trial, str):
            fit, draws = trial.margins.estimate(), trial.margins.draws(DRAWS)
            found[0], found[1:] = (
                as_margin(x).isf(-np.log(period * per_unit)) for x in (fit, draws)
            )
            found[0, np.isnan(values).all(axis=0)] = np.nan
            # A draw whose level is below the threshold is censored there, like a reading.
            found[1:] = np.fmax(found[1:], draws.threshold)

    # The mean is over stations seen in every window, lest a new station pass for a change.
    always = np.isfinite(levels[np.equal(problems, ""), 0]).all(axis=0)
    rows = [
        xr.Dataset({"problem": problem} | _summarise("return_level", found[0], found[1:], always))
        for problem, found in zip(problems, levels.clip(*reading_limits(network)), strict=True)
    ]
    middles = pd.Index(origin + starts + width / 2, name="window")
    result = _stack(rows, middles, network.station_ids)
    return result.assign_attrs(period=period, width=width, unit=unit, per_unit=per_unit)


def _at_least_one(value: Any, name: str, unit: str) -> float:
    if not isinstance(value, numbers.Real) or not 1 <= float(value) < np.inf:
        raise InputError(f"The {name} must be a number of {unit}, at least 1, not {value!r}.")
    return float(value)
