"""A model's parts as the columns of a fit's group `parts`, and back.

The file names each number. It also names the mixture and the correlation, if they are htsm's own.
Any other is taken from the user's model function, and never replaced.
"""

import json
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import xarray as xr

from htsm.dependence.correlation import Correlation, WeightedSum
from htsm.dependence.extensions import Extensions
from htsm.dependence.geometry import Basis, Geometry
from htsm.dependence.matern import Matern
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.process import Process
from htsm.margins.censoring.peaks import Peaks
from htsm.model.builtin import MIXTURES
from htsm.special import Values

CUSTOM = "custom"
Record = Mapping[str, Any]


def kinds(process: Process) -> dict[str, Any]:
    """Its entries in the record. A sum's `correlation` is the list of its terms'."""
    mixture, correlation = type(process.mixture), process.correlation
    names = [type(term).__name__ for _, term in correlation.terms]
    terms = ["matern" if type(term) is Matern else CUSTOM for _, term in correlation.terms]
    return {
        "mixture": {kind: key for key, kind in MIXTURES.items()}.get(mixture, CUSTOM),
        "mixture_name": mixture.__name__,
        "correlation": terms if isinstance(correlation, WeightedSum) else terms[0],
        "correlation_name": " + ".join(names),
        "extensions": process.extensions.names,
        "delta_covariates": sorted(process.extensions.delta_slopes or ()),
    }


def prefixed(prefix: str, parameters: Mapping[str, Values]) -> dict[str, Values]:
    return {f"{prefix}_{name}": value for name, value in parameters.items()}


def columns(process: Process) -> dict[str, Values]:
    """Slopes are numbered in the order of their covariates' names."""
    added = process.extensions._asdict()
    slopes = added.pop("delta_slopes")
    added |= {f"delta_slope_{k}": x for k, (_, x) in enumerate(sorted((slopes or {}).items()))}
    found = prefixed("mixture", process.mixture.parameters)
    found |= prefixed("correlation", process.correlation.parameters)
    return found | {name: value for name, value in added.items() if value is not None}


def own_parts(record: Record) -> list[str]:
    """The names of those that only the user's model function can give."""
    own = (part for part in ("mixture", "correlation") if CUSTOM in np.ravel(record[part]))
    return [record[f"{part}_name"] for part in own]


def shipped(record: Record) -> tuple[type[ScaleMixture], Correlation]:
    """The mixture's class and a correlation of the right kind, where there are no `own_parts`."""
    one, kind = Matern(1.0, 1.0), record["correlation"]
    correlation = reduce(add, [1.0 * one] * len(kind)) if isinstance(kind, list) else one
    return MIXTURES[record["mixture"]], correlation


def extensions_in(found: Mapping[str, np.ndarray], record: Record) -> Extensions:
    slopes = {name: found[f"delta_slope_{k}"] for k, name in enumerate(record["delta_covariates"])}
    own: dict[str, Any] = {name: found.get(name) for name in Extensions._fields}
    return Extensions(**own | {"delta_slopes": slopes or None})


def process_in(
    found: Mapping[str, np.ndarray],
    record: Record,
    mixture: type[ScaleMixture],
    correlation: Correlation,
) -> Process:
    """The inverse of `columns`. `correlation` is any of the right kind."""
    return Process(
        mixture.from_parameters({k: found[f"mixture_{k}"] for k in mixture.arg_constraints}),
        correlation.with_parameters({k: found[f"correlation_{k}"] for k in correlation.parameters}),
        extensions_in(found, record),
    )


def geometry_group(geometries: Sequence[Geometry]) -> xr.Dataset:
    basis, dims = geometries[0].basis, {"coefficients": ("term", "axis"), "between": ()}
    arrays = {
        name: (("geometry", *own), np.array([getattr(each, name) for each in geometries]))
        for name, own in (dims | {"own": ("site", "own_axis")}).items()
    }
    knots = {"knots": (("knot", "knot_axis"), basis.knots)}
    return xr.Dataset(arrays | knots, attrs={"columns": json.dumps(list(basis.columns))})


def geometries_in(group: xr.Dataset, peaks: Peaks) -> list[Geometry]:
    columns = {name: peaks.covariates[name] for name in json.loads(group.attrs["columns"])}
    unit = float(peaks.typical_distance)
    basis = Basis(peaks.sites.coordinates, columns, group["knots"].values, unit)
    arrays = (group[name].values for name in ("coefficients", "own", "between"))
    return [Geometry(basis, *each) for each in zip(*arrays, strict=True)]
