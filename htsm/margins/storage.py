"""Peaks as groups of a NetCDF file, and back. The layout is in docs/file-data.md.

Reading estimates nothing: thresholds, tail probabilities, coordinates and the margins' draws
are all taken from the file.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from htsm.errors import InputError
from htsm.margins.estimation import Coefficients, Estimated
from htsm.margins.network_storage import (
    coordinates,
    network_from_datasets,
    network_to_datasets,
    variable_name,
)
from htsm.margins.peaks import Exceedances, Peaks, padded
from htsm.margins.record import Margins
from htsm.spatial.neighbours import graph_of
from htsm.spatial.sites import Sites

_CELL_FIELDS = {
    "replicate": "exceedance_time_index",
    "site": "exceedance_station_index",
    "low": "exceedance_low",
    "high": "exceedance_high",
    "log_tail_low": "exceedance_log_tail_low",
    "log_tail_high": "exceedance_log_tail_high",
}
_COEFFICIENT_DIMS: dict[str, tuple[str, ...]] = {
    "threshold": ("station",),
    "scale": ("station",),
    "shape": ("station",),
    "prob_below": ("station",),
    "threshold_slope": ("station", "threshold_covariate"),
    "log_scale_slope": ("scale_covariate",),
}


def peaks_to_datasets(peaks: Peaks) -> dict[str, xr.Dataset]:
    """The groups `observed_data`, `constant_data` and `margin_draws`."""
    margins: Margins = peaks.margins
    if margins is None:
        raise InputError("These peaks have lost their network. Save those that htsm.censor made.")
    observed, constant = network_to_datasets(margins.network)
    cells = ("time", "station")
    flags = {
        "flag_values": np.arange(3, dtype=np.int8),
        "flag_meanings": "missing censored exceedance",
    }
    observed["kind"] = xr.Variable(cells, np.asarray(peaks.kind), flags, {"zlib": True})
    valid = np.asarray(peaks.exceedances.valid)
    for field, name in _CELL_FIELDS.items():
        if getattr(peaks.exceedances, field) is not None:
            observed[name] = "exceedance", np.asarray(getattr(peaks.exceedances, field))[valid]
    observed.attrs["padded_length"] = len(valid)

    constant["threshold"] = cells[-np.ndim(peaks.threshold) :], np.asarray(peaks.threshold)
    constant["prob_below"] = "station", np.asarray(peaks.prob_below)
    constant["resolution"] = "station", margins.resolution
    constant["cartesian"] = ("station", "axis"), np.asarray(peaks.sites.coordinates)
    constant["maximin_order"] = "rank", np.asarray(peaks.sites.order)
    if peaks.sites.graph is not None:
        constant["neighbours"] = ("rank", "neighbour"), np.asarray(peaks.sites.graph.neighbours)
    constant["typical_distance"] = (), float(peaks.typical_distance)
    constant["typical_excess"] = (), float(peaks.typical_excess)
    names = {}
    for label, values in peaks.covariates.items():
        names[label] = variable_name("covariate", label, constant.variables)
        constant[names[label]] = "station" if np.ndim(values) == 1 else "time", np.ravel(values)
    constant.attrs["covariates"] = json.dumps(names)
    return {"observed_data": observed, "constant_data": constant, "margin_draws": _draws(margins)}


def peaks_from_datasets(groups: Mapping[str, Any]) -> Peaks:
    """The inverse of `peaks_to_datasets`. Other groups, variables and attributes are ignored."""
    try:
        return _peaks(groups["observed_data"], groups["constant_data"], groups["margin_draws"])
    except (KeyError, json.JSONDecodeError) as error:
        raise InputError(
            f"The file's record of the data is incomplete or damaged ({error}). "
            "Use a file that htsm wrote, unedited."
        ) from None


def _draws(margins: Margins) -> xr.Dataset:
    count = len(margins.fitted.bootstrap.scale)
    group = xr.Dataset(
        coords={"draw": np.arange(count), "station": coordinates(margins.network)["station"]},
        attrs={"method": margins.method, "notes": json.dumps(margins.notes)},
    )
    group.attrs["seed"] = str(margins.seed)
    if margins.quantile is not None:
        group.attrs["quantile"] = margins.quantile
    for dim, labels in (
        ("threshold_covariate", margins.threshold_covariates),
        ("scale_covariate", margins.scale_covariates),
    ):
        if labels:
            group.coords[dim] = np.array(labels, object)
    for name, dims in _COEFFICIENT_DIMS.items():
        if dims[-1] in group.coords:
            group[name] = ("draw", *dims), getattr(margins.fitted.bootstrap, name)
            group[f"{name}_estimate"] = dims, getattr(margins.fitted.estimate, name)
    return group


def _peaks(observed: xr.Dataset, constant: xr.Dataset, draws: xr.Dataset) -> Peaks:
    network = network_from_datasets(observed, constant)
    optional = Exceedances._field_defaults
    cells = {
        field: np.array(observed[name]) if name in observed or field not in optional else None
        for field, name in _CELL_FIELDS.items()
    }
    covariates = {
        label: np.array(constant[name]).reshape((-1, 1) if "time" in constant[name].dims else -1)
        for label, name in json.loads(constant.attrs["covariates"]).items()
    }

    def labels(dim: str) -> tuple[str, ...]:
        return tuple(map(str, draws[dim].values)) if dim in draws.coords else ()

    def coefficients(suffix: str, *front: str) -> Coefficients:
        return Coefficients(
            *(
                np.array(draws[name + suffix].transpose(*front, *dims))
                if dims[-1] in draws.coords
                else np.zeros([draws.sizes.get(dim, 0) for dim in (*front, *dims)])
                for name, dims in _COEFFICIENT_DIMS.items()
            )
        )

    threshold = np.array(constant["threshold"])
    graph = graph_of(np.array(constant["neighbours"])) if "neighbours" in constant else None
    return Peaks(
        kind=np.array(observed["kind"]),
        threshold=threshold,
        prob_below=np.array(constant["prob_below"]),
        exceedances=padded(Exceedances(valid=None, **cells), int(observed.attrs["padded_length"])),
        sites=Sites(np.array(constant["cartesian"]), np.array(constant["maximin_order"]), graph),
        covariates=covariates,
        typical_distance=np.array(constant["typical_distance"]).reshape(()),
        typical_excess=np.array(constant["typical_excess"]).reshape(()),
        network=network,
        margins=Margins(
            method=str(draws.attrs["method"]),
            notes=tuple(json.loads(draws.attrs["notes"])),
            network=network,
            covariates=covariates,
            applied_threshold=threshold,
            resolution=np.array(constant["resolution"]),
            quantile=float(draws.attrs["quantile"]) if "quantile" in draws.attrs else None,
            scale_covariates=labels("scale_covariate"),
            threshold_covariates=labels("threshold_covariate"),
            seed=int(draws.attrs["seed"]),
            fitted=Estimated(coefficients("_estimate"), coefficients("", "draw")),
        ),
    )
