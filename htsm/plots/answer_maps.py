"""A map of any answer, at points or on a grid."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from htsm.analysis.places import axes
from htsm.errors import InputError
from htsm.plots import maps

if TYPE_CHECKING:
    from htsm.inference.result import Fit

_CENSORED = "#dddddd"
_MOST_MARKS = 500  # more stations than this would hide the grid beneath them


def plot_map(
    fit: "Fit",
    answer: xr.Dataset,
    variable: str | None = None,
    *,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
    **select: Any,
) -> Axes:
    """Map one variable of `return_levels`, `margins`, `simulate_fields` or `grid`.

    On a grid, the stations are marked if there are at most 500.

    Args:
        variable: by default the first.
        limits: the ends of the colour scale.
        select: where on the other dimensions, such as `period=50` or `field=3`; by default the
            first of each.
    """
    names = axes(fit.network)
    if not isinstance(answer, xr.Dataset) or not {*names} <= {*answer.coords}:
        raise InputError(
            "This answer has no places. Map return_levels, margins or simulate_fields."
        )
    variable = variable or str(next(iter(answer.data_vars)))
    if variable not in answer.data_vars:
        raise InputError(f"There is no {variable!r}. Choose from: {', '.join(map(str, answer))}.")
    spatial = {dim for name in names for dim in answer[name].dims}
    values, title = _one_layer(answer[variable], spatial, select)
    ax = maps.map_axes(fit.network, ax)
    units = values.attrs.get("units", "")
    label = values.attrs.get("long_name", variable)
    label += next((f", {end} bound" for end in ("lower", "upper") if variable.endswith(end)), "")
    # Where there is a threshold, a value is missing only because it is censored.
    censored = values.isnull() & (answer["threshold"].notnull() if "censored" in answer else False)
    colours: dict[str, Any] = {"cmap": maps.SEQUENTIAL, "norm": Normalize(*limits or ())}
    stations = maps.map_positions(fit.network)
    if len(spatial) == 2:
        x, y = (answer[name].to_numpy() for name in names)
        if fit.network.geographic:
            x = x - 360 * np.round((x.mean() - stations[:, 0].mean()) / 360)
        grey = np.where(censored.transpose(*names[::-1]), 1.0, np.nan)
        ax.pcolormesh(x, y, grey, cmap=ListedColormap([_CENSORED]))
        drawn: Any = ax.pcolormesh(x, y, values.transpose(*names[::-1]).astype(float), **colours)
        if len(stations) <= _MOST_MARKS:
            x, y = stations.T
            ax.scatter(x, y, s=7, c="white", edgecolors="black", linewidths=0.5, label="station")
    else:
        points = np.column_stack([answer[name] for name in names])
        x, y = maps.map_positions(fit.network, points).T
        look = maps.dots(len(x))
        ax.scatter(x[censored], y[censored], color=_CENSORED, **look)
        drawn = ax.scatter(x, y, c=values.astype(float), **colours, **look)
    if values.notnull().any():
        maps.colour_bar(ax, drawn, maps.with_units(label, "" if units == "1" else units))
    handles = ax.get_legend_handles_labels()[0]
    handles += [Patch(color=_CENSORED, label="at or below the threshold")] * bool(censored.any())
    if handles:
        below = (1, -0.06 if fit.network.geographic else -0.13)
        ax.legend(
            handles=handles,
            fontsize=8,
            loc="upper right",
            bbox_to_anchor=below,
            ncols=2,
            frameon=False,
        )
    title = [answer.attrs["given"], *title] if "given" in answer.attrs else title
    maps.set_title(ax, "\n".join(filter(None, [", ".join(title), _error(answer, values)])))
    return ax


def _one_layer(
    values: xr.DataArray, spatial: set[Any], select: dict[str, Any]
) -> tuple[xr.DataArray, list[str]]:
    others = [str(dim) for dim in values.dims if dim not in spatial]
    for name, value in select.items():
        if name not in others or value not in values.indexes[name]:
            offered = "; ".join(f"{dim}={values[dim].values[0]}" for dim in others) or "none"
            raise InputError(f"This answer has no {name}={value!r}. Choices include: {offered}.")
    chosen = {dim: values[dim].values[0] for dim in others} | select
    title = [f"{v:g}-year period" if k == "period" else f"{k} {v}" for k, v in chosen.items()]
    return values.sel(chosen), title


def _error(answer: xr.Dataset, values: xr.DataArray) -> str:
    key, what = "leave_one_out_error", ""
    if key in values.coords:
        source, error = values[key], float(values[key])
        what = "" if str(values.name).startswith("return_level") else " of the level"
    else:
        source = values if key in values.attrs else answer.get("threshold", values)
        error, what = source.attrs.get(key, 0), "" if source is values else " of the threshold"
    units = "" if source.attrs.get("units") == "1" else source.attrs.get("units", "")
    return f"Leave-one-out error{what}: {error:.3g} {units}".strip() if error else ""
