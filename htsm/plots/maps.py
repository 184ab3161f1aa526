"""The station map, and the style that all figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import FuncFormatter, MaxNLocator

from htsm.data.network import Network

# Told apart in grey, and with any common colour blindness.
MAIN, ACCENT, MUTED = "#1f5f9f", "#d55e00", "#777777"
SEQUENTIAL = "viridis"
BAND_ALPHA = 0.2


def styled_axes(ax: Axes | None = None) -> Axes:
    """The given axes, or those of a new figure, in the house style. No global setting changes."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def literal(text: Any) -> str:
    """A user's text, such as a station id, escaped so that it is never read as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(label: str, units: Any) -> str:
    return literal(f"{label} ({units})" if units else label)


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(literal(text), loc="left", fontsize=11)


def map_positions(network: Network, positions: np.ndarray | None = None) -> np.ndarray:
    """Where to draw points (by default, the stations): a network on the date line stays whole."""
    points = np.array(network.positions if positions is None else positions, float)
    if network.geographic:
        centre = np.degrees(np.angle(np.exp(1j * np.radians(network.positions[:, 0])).mean()))
        points[..., 0] = (points[..., 0] - centre + 180) % 360 - 180 + centre
    return points


def map_axes(network: Network, ax: Axes | None = None) -> Axes:
    """Axes on which a kilometre is as long eastwards as northwards, at the network's centre."""
    ax = styled_axes(ax)
    if not network.geographic:
        ax.set(xlabel="x", ylabel="y")
        ax.set_aspect(1, adjustable="datalim")
        return ax
    latitude = np.radians(network.positions[:, 1].mean())
    ax.set_aspect(1 / max(np.cos(latitude), 0.1), adjustable="datalim")
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees((x + 180) % 360 - 180, "WE")))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "SN")))
    return ax


def _degrees(value: float, sides: str) -> str:
    return f"{abs(round(value, 6)):g}°{sides[int(value > 0)] if round(value, 6) % 180 else ''}"


def dots(count: int) -> dict[str, Any]:
    """Keywords of `scatter` for so many points on a map."""
    return {"s": float(np.clip(4000 / count, 14, 70)), "edgecolors": "#333333", "linewidths": 0.3}


def station_map(
    network: Network,
    values: np.ndarray | None = None,
    *,
    label: str = "",
    names: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the stations, coloured by one value each. A station whose value is NaN is a cross.

    Args:
        label: for the colour bar; pass a user's text through `literal` or `with_units`.
        names: write each station's id beside it.
        style: for `scatter`, such as `cmap`, `vmin` and `vmax`.
    """
    ax = map_axes(network, ax)
    x, y = map_positions(network).T
    look: dict[str, Any] = dots(len(x)) | {"zorder": 3} | style
    if values is None:
        look.setdefault("color", MAIN)
        ax.scatter(x, y, **look)
    else:
        values = np.asarray(values, float)
        known = np.isfinite(values)
        look.setdefault("cmap", SEQUENTIAL)
        points = ax.scatter(x[known], y[known], c=values[known], **look)
        colour_bar(ax, points, label)
        if not known.all():
            ax.scatter(x[~known], y[~known], s=look["s"], marker="x", color=MUTED, label="no value")
            ax.legend(fontsize=8)
    if names:
        for name, point in zip(network.station_ids, zip(x, y, strict=True), strict=True):
            ax.annotate(literal(name), point, (5, 4), textcoords="offset points", fontsize=7)
    return ax


def colour_bar(ax: Axes, drawn: ScalarMappable, label: str) -> None:
    bar = ax.figure.colorbar(drawn, ax=ax, label=label, shrink=0.85)
    bar.ax.ticklabel_format(useOffset=False)
