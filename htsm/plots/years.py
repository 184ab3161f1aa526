"""The plot of the test on held-out years."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from htsm.plots.curves import log_axis, marks, require
from htsm.plots.maps import MUTED, set_title, styled_axes
from htsm.results.predictive import NAMES

_FEWEST = 1  # predicted events; with fewer, the ratio is all noise
_FARTHEST = 5.0  # a larger ratio is drawn at the edge


def plot_years(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw a result of `validate_years`: each prediction over the held-out count.

    Bars reach two of that count's standard errors. A good fit has bars that cross 1.
    """
    require(table, "deviance_counting", "validate_years")
    ax, shown = styled_axes(ax), table[table["predicted"] >= _FEWEST]
    ratios = shown[["predicted", "counting"]].div(shown["observed"], axis=0)
    ratios = ratios.fillna(1).clip(1 / _FARTHEST, _FARTHEST)
    ax.axhline(1, color=MUTED, linewidth=1)
    colours = colormaps["plasma"](np.linspace(0.05, 0.75, len(NAMES)))
    for (kind, name), colour, marker in zip(NAMES.items(), colours, "os^D", strict=True):
        own = shown.index.get_level_values("region") == kind
        count, ratio = shown["predicted"][own], ratios["predicted"][own]
        error = np.exp(2 * shown["observed_se"][own] / shown["observed"][own])
        ax.vlines(count, ratio / error, ratio * error, color=colour, linewidth=1, alpha=0.5)
        marks(ax, count, ratio, name, colour, marker=marker)
    marks(ax, shown["predicted"], ratios["counting"], "by counting", MUTED, marker="x", zorder=1)
    reach = 1.2 * np.exp(np.abs(np.log(ratios.to_numpy())).max(initial=np.log(2)))
    log_axis(ax, "x", _FEWEST, shown["predicted"].to_numpy().max(initial=_FEWEST))
    log_axis(ax, "y", 1 / reach, reach)
    ax.set(
        xlabel="count that the model predicts for the held-out years",
        ylabel="predicted over observed",
    )
    ax.set_ylim(1 / reach, reach)
    set_title(ax, f"The model's error is {table.attrs['score']:.2f} times that of counting")
    ax.legend(fontsize=9, ncols=2)
    return ax
