"""Plots of tail dependence, return levels and risks."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    PercentFormatter,
)

from htsm.errors import InputError
from htsm.plots.maps import ACCENT, BAND_ALPHA, MAIN, MUTED, literal, styled_axes, with_units

_MEASURES = {
    "chi": "χ: chance that a second site exceeds too",
    "chibar": r"$\bar\chi$",
    "chi_limit": "limit of χ",
    "eta": "η",
}


def require(answer: Any, variable: str, source: str) -> None:
    if not isinstance(answer, xr.Dataset | pd.DataFrame) or variable not in answer:
        raise InputError(f"This plot needs a result of {source}. Pass one.")


def band(ax: Axes, x: Any, table: Any, name: str, label: str, colour: Any = MAIN) -> None:
    """A line with its interval; a point with a bar, if there is only one."""
    middle, low, high = (np.asarray(table[name + end]) for end in ("", "_lower", "_upper"))
    ax.plot(x, middle, color=colour, label=label, marker="o" if len(middle) == 1 else "")
    if len(middle) == 1:
        ax.vlines(x, low, high, color=colour)
    ax.fill_between(x, low, high, color=colour, alpha=BAND_ALPHA, linewidth=0)


def points(ax: Axes, x: Any, table: Any, name: str, label: str, colour: Any = ACCENT) -> None:
    ax.vlines(x, table[f"{name}_lower"], table[f"{name}_upper"], color=colour, linewidth=1)
    ax.plot(x, table[name], "o", color=colour, markersize=4.5, label=label)


def log_axis(ax: Axes, name: str, low: float, high: float) -> None:
    """With plain numbers for labels."""
    getattr(ax, f"set_{name}scale")("log")
    axis = getattr(ax, f"{name}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1001 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def plot_chi(
    *answers: xr.Dataset,
    measure: str = "chi",
    level: float | None = None,
    distance: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw results of `model_chi` as bands, and of `empirical_chi` as points with both intervals.

    Args:
        measure: "chi" or "chibar"; for the model alone, also "chi_limit" or "eta".
        level: plot against distance at this level; by default the middle one.
        distance: instead, plot against the level, at each answer's distance nearest to this.
    """
    if not answers or measure not in _MEASURES or None not in (level, distance):
        raise InputError(
            f"Give results of model_chi or empirical_chi, a measure among {', '.join(_MEASURES)}, "
            "and a level or a distance, not both."
        )
    for answer in answers:
        require(answer, measure, "model_chi" + " or empirical_chi" * (measure in ("chi", "chibar")))
    ax, units = styled_axes(ax), answers[0]["distance"].attrs.get("units", "")
    levels = answers[0]["level"].to_numpy()
    level = levels[len(levels) // 2] if level is None else level
    by_level = distance is not None and "level" in answers[0][measure].dims
    colours = iter([MAIN, "#009e73", "#cc79a7"] * len(answers))
    for answer in answers:
        if by_level:
            part = answer.sel(distance=distance, method="nearest")
            x, where = 1 / (1 - part["level"]), f" at {float(part['distance']):.3g} {units}"
        elif np.isclose(answer["level"], level).any():
            part = answer.sel(level=level, method="nearest")
            x, where = part["distance"], ""
        else:
            raise InputError(
                f"An answer lacks the level {level}. Compute it with levels=[{level}]."
            )
        if f"{measure}_binomial_lower" not in part:
            band(ax, x, part, measure, f"model{where}", next(colours))
            continue
        points(ax, x, part, measure, f"record{where}")
        low, high = (part[f"{measure}_binomial_{end}"] for end in ("lower", "upper"))
        ax.vlines(
            x,
            low,
            high,
            color=MUTED,
            linewidth=5,
            alpha=0.5,
            label="record, if pairs were independent",
        )
    if by_level:
        ax.set_xscale("log")
        ax.set_xticks(1 / (1 - levels), [f"{value:g}" for value in levels])
        ax.minorticks_off()
    ax.set_xlabel("level (quantile)" if by_level else with_units("distance", units))
    ax.set_ylabel(_MEASURES[measure])
    if measure.startswith("chi") and measure != "chibar":
        ax.set_ylim(0, 1)
    if not by_level and "level" in answers[0][measure].dims:
        ax.set_title(f"Above the {level:g} quantile", loc="left", fontsize=11)
    ax.legend(fontsize=9)
    return ax


def plot_return_levels(answer: xr.Dataset, place: Any = None, *, ax: Axes | None = None) -> Axes:
    """Level against period, for `regional_mean` or for one place of `return_levels`."""
    require(answer, "return_level", "return_levels or regional_mean")
    others = [dim for dim in answer["return_level"].dims if dim != "period"]
    if len(others) > 1:
        raise InputError("These return levels are on a grid. Use plot_map, or select a cell.")
    if others:
        labels = answer.indexes[others[0]]
        if place not in labels:
            raise InputError(f"There is no place {place!r}. Name one, such as {labels[0]!r}.")
        answer = answer.sel({others[0]: place})
    ax, periods = styled_axes(ax), answer["period"].to_numpy()
    band(ax, periods, answer, "return_level", "model")
    if "observed" in answer:
        x = answer["observed_period"].to_numpy()
        low, high = answer["expected_lower"], answer["expected_upper"]
        ax.fill_between(
            x,
            low,
            high,
            color=MUTED,
            alpha=BAND_ALPHA,
            linewidth=0,
            label="where the model expects the record",
        )
        ax.plot(x, answer["observed"], "o", color=ACCENT, markersize=4.5, label="record")
        ax.legend(fontsize=9)
        periods = np.append(periods, x)
    log_axis(ax, "x", periods.min(), periods.max())
    what = "return level" if "sites" not in answer.attrs else "mean over stations"
    ax.set(xlabel="return period (years)", ylabel=with_units(what, answer.attrs["variable_units"]))
    if others:
        ax.set_title(literal(place), loc="left", fontsize=11)
    return ax


def plot_risk(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw a result of `joint_risk`, `conditional_risk` or `area_risk`."""
    require(table, "simulation_error", "joint_risk, conditional_risk or area_risk")
    ax = styled_axes(ax)
    if "area" in table:
        _areas(ax, table)
    elif "undecided" in table:
        _counts(ax, table)
    else:
        _conditionals(ax, table)
    ax.legend(fontsize=9)
    return ax


def _chance_axis(ax: Axes, chances: pd.Series) -> None:
    ax.set_ylabel("chance in one replicate")
    if (chances > 0).any():
        ax.set_yscale("log")
        ax.set_ylim(
            max(chances[chances > 0].min() / 3, chances.max() * 1e-5), min(3 * chances.max(), 1.1)
        )


def _areas(ax: Axes, table: pd.DataFrame) -> None:
    groups = table.groupby(level=0)
    colours = colormaps["plasma"](np.linspace(0.05, 0.75, len(groups)))
    for (value, part), colour in zip(groups, colours, strict=True):
        label = f"above {value:g} {table.attrs.get('variable_units', '')}"
        label = f"above the {value:g}-year level" if table.index.names[0] == "period" else label
        band(ax, part["area"], part, "chance", literal(label), colour)
    ax.set_xlabel(with_units("at least this area", table.attrs.get("area_units")))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    _chance_axis(ax, table["chance"])


def _counts(ax: Axes, table: pd.DataFrame) -> None:
    band(ax, table.index, table, "chance", "model")
    seen, total = table["observed"], table["replicates"]
    ax.plot(
        table.index,
        (seen / total).where(seen > 0),
        "o",
        color=ACCENT,
        markersize=3.5,
        label="record",
    )
    ax.set_xlabel("at least this many stations at once")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _chance_axis(ax, table["chance"])


def _conditionals(ax: Axes, table: pd.DataFrame) -> None:
    x = np.arange(len(table))
    points(ax, x, table, "chance", "model", MAIN)
    ax.plot(
        x + 0.1,
        table["observed"] / table["replicates"],
        "D",
        color=ACCENT,
        markersize=4.5,
        label="record",
    )
    ax.set_xticks(x, [literal(name) for name in table.index], rotation=90 * (len(table) > 5))
    ax.set(xlim=(-0.5, len(table) - 0.5), ylim=(-0.02, 1.02))
    ax.set_ylabel(literal(f"chance of exceeding when {table.attrs.get('given', 'the other')} does"))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
