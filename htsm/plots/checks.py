"""Plots that judge a fit."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from htsm.analysis.quantile_checks import STATISTICS
from htsm.analysis.validation import SCORES
from htsm.errors import InputError
from htsm.plots.curves import log_axis, points, require
from htsm.plots.maps import ACCENT, BAND_ALPHA, MAIN, literal, set_title, styled_axes


def plot_quantiles(
    validation: xr.Dataset, statistic: str = "mean", *, ax: Axes | None = None
) -> Axes:
    """The QQ plot of the "mean" or the "maximum" over the held-out stations, on the rank scale."""
    require(validation, "tail_rank", "validate")
    if statistic not in STATISTICS:
        raise InputError(f"There is no statistic {statistic!r}. Choose {' or '.join(STATISTICS)}.")
    ax, part = styled_axes(ax), validation.sel(statistic=statistic)
    x, label = part["expected"], f"{validation.attrs['interval']:.0%} envelope for all the points"
    low, high = part["expected_lower"], part["expected_upper"]
    ax.fill_between(x, low, high, color=MAIN, alpha=BAND_ALPHA, linewidth=0, label=label)
    ax.plot(x, x, color=MAIN, linewidth=1)
    ax.plot(x, part["observed"], "o", color=ACCENT, markersize=4.5, label="record")
    ax.set(xlabel="model's quantile", ylabel="observed quantile")
    set_title(ax, f"{statistic.capitalize()} of the held-out stations' ranks")
    ax.legend(fontsize=9, loc="upper left")
    return ax


def plot_scores(
    comparison: pd.DataFrame, score: str = "log_score", *, ax: Axes | None = None
) -> Axes:
    """Each fit's difference from the first row of `compare`, with two standard errors."""
    require(comparison, "log_score_diff", "compare")
    if score not in SCORES:
        raise InputError(f"There is no score {score!r}. Choose {' or '.join(SCORES)}.")
    ax, rows = styled_axes(ax), np.arange(len(comparison))
    error = 2 * comparison[f"{score}_diff_se"]
    ax.axvline(0, color="black", linewidth=0.8)
    ax.errorbar(comparison[f"{score}_diff"], rows, xerr=error, fmt="o", color=MAIN, capsize=3)
    ax.set_yticks(rows, [literal(name) for name in comparison.index])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=5)
    name = "CRPS" if score == "crps" else "log score"
    ax.set_xlabel(literal(f"{name} less that of {comparison.index[0]} (higher is better)"))
    return ax


def plot_margin_check(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    ax = styled_axes(ax)
    ax.axhline(1, color=MAIN, label="model")
    points(ax, table.index, table.div(table["expected"], axis=0), "observed", "record")
    log_axis(ax, "x", table.index.min(), table.index.max())
    ax.set(xlabel="level that one in this many high readings should pass", ylim=(0, None))
    ax.set_ylabel("readings seen above it ÷ expected")
    ax.legend(fontsize=9)
    return ax


def plot_trace(draws: np.ndarray, name: str, *, ax: Axes | None = None) -> Axes:
    """`draws` is (chains, draws)."""
    ax, step = styled_axes(ax), max(draws.shape[1] // 1000, 1)
    ax.plot(np.arange(draws.shape[1])[::step], draws[:, ::step].T, linewidth=0.5, alpha=0.8)
    if draws.min() > 0 and draws.max() > 50 * draws.min():
        ax.set_yscale("log")
    ax.set(xlabel="draw", ylabel=literal(name))
    return ax
