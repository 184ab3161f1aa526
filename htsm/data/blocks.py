"""Maxima and sums over blocks of time."""

from typing import Any

import numpy as np
import pandas as pd

from htsm.data.readers.readings import DAY, time_step
from htsm.data.selection import MonthDay, check_share, require_dates
from htsm.data.station_data import Data, StationData, noted
from htsm.errors import InputError
from htsm.wording import count, option


def _whole(days: Any) -> int:
    if not str(days).isdigit() or not 1 <= int(days) <= 100_000:
        raise InputError(
            f"{days!r} is not a length of time. Give a whole number of days or, for maxima, "
            "month or year."
        )
    return int(days)


def _in_years(years: np.ndarray, month_day: MonthDay, extra_days: int) -> np.ndarray:
    """That day of each year, plus some days, but no later than the next month's first."""
    month = (12 * (years - 1970) + month_day[0] - 1).astype("M8[M]")
    day = month.astype("M8[D]") + (month_day[1] - 1 + extra_days) * DAY
    return np.minimum(day, (month + np.timedelta64(1, "M")).astype("M8[D]"))


def _bounds(network: StationData, length: int | str) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each replicate's block, and the day after its last."""
    times = require_dates(network, "A block of time")
    days = times.to_numpy().astype("M8[D]")
    first, last = network.season_limits or ((1, 1), (12, 31))
    years = times.year.to_numpy(int)
    years = years - (days < _in_years(years, first, 0))
    opens, closes = _in_years(years, first, 0), _in_years(years + (last < first), last, 1)
    if length == "year":
        return opens, closes
    if length == "month":
        months = days.astype("M8[M]")
        following = (months + np.timedelta64(1, "M")).astype("M8[D]")
        return np.maximum(months.astype("M8[D]"), opens), np.minimum(following, closes)
    span = _whole(length) * DAY
    origin = opens if network.season_limits else days[0]
    starts = origin + (days - origin) // span * span
    return starts, starts + span


def _without_noise(sums: np.ndarray) -> np.ndarray:
    """Equal sums of rounded readings must stay equal, whatever the order of addition."""
    largest = np.nanmax(np.abs(sums), initial=0.0)
    return sums.round(12 - int(np.ceil(np.log10(largest)))) + 0.0 if largest else sums


def _reduce(network: Data, length: int | str, how: str, min_coverage: float) -> Data:
    starts, ends = _bounds(network, length)
    step = time_step(network.times)
    blocks, firsts = np.unique(starts, return_index=True)
    full = (ends - starts)[firsts] / step
    name = f"{length}-day" if length not in ("month", "year") else f"{length}ly"
    if full.max() < 0.9:
        raise InputError(
            f"The readings are {step / DAY:g} days apart, too far for {name} {how}. "
            "Choose longer blocks."
        )
    present = np.add.reduceat(~np.isnan(network.values), firsts, dtype=np.int64)
    enough = (present >= min_coverage * np.round(full)[:, None] - 1e-9) & (present > 0)
    if how == "maxima":
        values = np.fmax.reduceat(network.values, firsts)
    else:
        values = _without_noise(np.add.reduceat(np.nan_to_num(network.values), firsts))
    kept = enough.any(axis=1)
    if not kept.any():
        lower = f", or lower {option('block_coverage')}" if how == "maxima" else ""
        raise InputError(
            f"No {name} block has {min_coverage:.0%} of its readings. Choose shorter blocks, "
            f"name the season that the record covers{lower}."
        )
    times = pd.DatetimeIndex(blocks[kept].astype("M8[us]"), name=network.times.name)
    covariates = network.time_covariates
    if covariates is not None:
        covariates = covariates.groupby(starts).mean()[kept].set_axis(times)
    note = f"Took {name} {how}: {count(kept.sum(), 'block')}, each dated by its first day."
    if (short := (~enough & (present > 0))[kept].sum()) or not kept.all():
        note += (
            f" Blocks with under {min_coverage:.0%} of their readings give no value: this left "
            f"out {count((~kept).sum(), 'block')}, and {count(short, 'value')} in other blocks."
        )
    values = np.where(enough, values, np.nan)[kept]
    return noted(network, note, values=values, times=times, time_covariates=covariates)


def block_maxima(network: Data, length: int | str, block_coverage: float) -> Data:
    check_share(block_coverage)
    return _reduce(network, length, "maxima", block_coverage)


def sums(network: Data, days: int, running: bool) -> Data:
    days = _whole(days)
    step = time_step(require_dates(network, "A sum over days"))
    if (days * DAY) % step:
        raise InputError(
            f"The readings are {step / DAY:g} days apart, which does not divide "
            f"{count(days, 'day')}. Choose a multiple of that interval."
        )
    if not running:
        return _reduce(network, days, "sums", 1.0)
    window = pd.DataFrame(network.values, network.times).rolling(
        pd.Timedelta(days=days), min_periods=int(days * DAY // step)
    )
    values = _without_noise(window.sum().to_numpy())
    if np.isnan(values).all():
        raise InputError(f"No station has {days} days without a gap. Choose fewer days.")
    lost = np.isnan(values).sum() - np.isnan(network.values).sum()
    note = (
        f"Took running {days}-day sums, each dated by its last reading; gaps in their windows "
        f"made {count(lost, 'more value')} missing."
    )
    return noted(network, note, values=values)
