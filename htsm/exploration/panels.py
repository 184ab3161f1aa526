"""Plots of the tables that `htsm.explore` makes."""

import calendar
import textwrap

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator

from htsm.data.network import Network
from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.plots import maps
from htsm.plots.curves import shade
from htsm.plots.maps import ACCENT, MAIN, MUTED, set_title, styled_axes, with_units


def stability(
    scan: xr.Dataset, peaks: Peaks, parameter: str, station: str | None, ax: Axes | None
) -> Axes:
    if parameter not in ("shape", "scale"):
        raise InputError(f"Stability is of the 'shape' or the 'scale', not of {parameter!r}.")
    network = peaks.margins.network
    line, whose = _select(scan, "shape" if parameter == "shape" else "modified_scale", station)
    ax = styled_axes(ax)
    _band(ax, scan["level"].values, line, whose)
    chosen = peaks.margins.quantile or np.median(peaks.prob_below)
    ax.axvline(chosen, color=ACCENT, linestyle="--", label="chosen threshold")
    _mark_problems(ax, scan["level"].values, scan["problem"].values)
    scale = with_units("Scale at the chosen threshold", network.units)
    label = "Shape" if parameter == "shape" else scale
    ax.set(xlabel="Quantile used as the threshold", ylabel=label)
    set_title(ax, f"{parameter.capitalize()}: flat above the threshold?")
    ax.legend(fontsize=8)
    return ax


def mean_excess(scan: xr.Dataset, peaks: Peaks, station: str | None, ax: Axes | None) -> Axes:
    network, fit = peaks.margins.network, peaks.margins.estimate()
    line, whose = _select(scan, "excess", station)
    fitted = (fit.scale + fit.shape * (scan["threshold"] - fit.threshold)) / (1 - fit.shape)
    fitted = fitted.where((fit.shape < 1) & (fitted > 0))
    sites = slice(None) if station is None else [str(station)]
    threshold, fitted, chosen = (
        table.sel(station=sites).mean("station").values
        for table in (scan["threshold"], fitted, scan["threshold"] * 0 + fit.threshold)
    )
    ax = styled_axes(ax)
    _band(ax, threshold, line, whose)
    ax.plot(threshold, fitted, color=MUTED, label="fitted margins")
    if np.isfinite(chosen).any():
        ax.axvline(np.nanmean(chosen), color=ACCENT, linestyle="--", label="chosen threshold")
    ax.set(
        xlabel=with_units("Threshold", network.units),
        ylabel=with_units("Mean excess", network.units),
    )
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    set_title(ax, "Mean excess: linear above the threshold?")
    ax.legend(fontsize=8)
    return ax


def return_levels(
    levels: xr.Dataset, network: Network, station: str | None, ax: Axes | None
) -> Axes:
    line, whose = _select(levels, "return_level", station)
    ax = styled_axes(ax)
    _band(ax, levels["window"].values, line, whose)
    _mark_problems(ax, levels["window"].values, levels["problem"].values)
    unit = levels.attrs["unit"]
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    label = f"Level reached once in {levels.attrs['period']:g} {unit}"
    ax.set_xlabel(f"Middle of a window of {levels.attrs['width']} {unit}")
    ax.set_ylabel(with_units(label, network.units))
    set_title(ax, "Return levels along the record")
    ax.legend(fontsize=8)
    return ax


def rates(table: pd.DataFrame, in_years: bool, ax: Axes | None) -> Axes:
    ax = styled_axes(ax)
    if table.index.name == "month":
        # Start after the longest gap, so that a winter runs from October to March.
        months = table.index.to_numpy()
        first = np.argmax((months - np.roll(months, 1) - 1) % 12)
        table = table.iloc[np.roll(np.arange(len(table)), -first)]
        names = [calendar.month_abbr[month][: 1 if len(table) > 8 else 3] for month in table.index]
        ax.bar(range(len(table)), table["rate"], color=MAIN, tick_label=names)
        set_title(ax, "Exceedances through the year")
    else:
        starts = table.index.to_numpy()
        width = np.diff(starts).min() * 0.85 if len(starts) > 1 else 0.85
        ax.bar(starts, table["rate"], width, align="edge", color=MAIN)
        if isinstance(table.index, pd.DatetimeIndex):
            locator = AutoDateLocator(minticks=3, maxticks=7)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
            ax.set_xlabel("Year" if in_years else "Replicate")
        set_title(ax, "Exceedances along the record")
    overall = table["exceedances"].sum() / table["readings"].sum()
    ax.axhline(overall, color=ACCENT, linestyle="--", label="whole record")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:g}%"))
    ax.set_ylabel("Readings above their threshold")
    ax.grid(False, axis="x")
    ax.margins(y=0.15)
    ax.legend(fontsize=8)
    return ax


def excuse(ax: Axes, reason: str) -> None:
    """Say why a panel is empty."""
    ax.set_axis_off()
    ax.text(
        0.5, 0.5, maps.literal(textwrap.fill(reason, 45)), ha="center", va="center", color=MUTED
    )


def _select(table: xr.Dataset, name: str, station: str | None) -> tuple[xr.DataArray, str]:
    if station is None:
        return table[f"mean_{name}"], "mean over stations"
    if str(station) not in table["station"].values:
        example = str(table["station"].values[0])
        raise InputError(f"There is no station {station!r}. Ids are text, such as {example!r}.")
    return table[name].sel(station=str(station)), maps.literal(f"station {station}")


def _band(ax: Axes, x: np.ndarray, line: xr.DataArray, whose: str) -> None:
    estimate, lower, upper = (line.sel(statistic=s) for s in ("estimate", "lower", "upper"))
    ax.plot(x, estimate, "o-", color=MAIN, markersize=4, label=whose)
    shade(ax, x, lower, upper, MAIN, "90% interval")


def _mark_problems(ax: Axes, x: np.ndarray, problems: np.ndarray) -> None:
    failed = x[problems != ""]
    if len(failed):
        foot = ax.get_xaxis_transform()
        ax.plot(failed, [0.03] * len(failed), "x", color=MUTED, transform=foot, label="not fitted")
