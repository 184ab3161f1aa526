"""From the arguments of `fit` to a model function and the censored data that it observes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from htsm.data.network import Network
from htsm.data.plausibility import require_overlap
from htsm.dependence.fields.sites import neighbour_count
from htsm.errors import InputError
from htsm.inference.settings import check_size
from htsm.margins.censoring.censor import censor
from htsm.margins.censoring.peaks import Peaks
from htsm.margins.covariates import covariate_names, station_covariates
from htsm.model.builtin import MIXTURES, BuiltinModel
from htsm.model.files import explained, model_function
from htsm.model.parameters import Parameters

Model = Callable[..., Any]


def _passes_margin(model: Model, peaks: Peaks) -> bool:
    try:
        parameters = Parameters(model, (peaks,))
        margin = jax.eval_shape(lambda v: parameters(v).parts.margin, np.zeros(parameters.size))
        return margin is not None
    except Exception as error:
        code = getattr(model, "__code__", None)
        raise explained(error, code.co_filename if code else repr(model)) from error


def _neighbours(data: Network | Peaks, asked: Any) -> int:
    """Peaks keep their own, unless others are asked for."""
    if isinstance(data, Network):
        return neighbour_count(asked, len(data.stations))
    return data.sites.neighbours if asked is None else neighbour_count(asked, data.kind.shape[1])


def check_can_be_fitted(data: Any, neighbours: Any, chains: int) -> None:
    """Before any work is spent on the data. Anything but data is left for `censor` to refuse."""
    if isinstance(data, Network | Peaks):
        replicates, sites = (data.values if isinstance(data, Network) else data.kind).shape
        check_size(replicates, sites, chains, _neighbours(data, neighbours))
        if (network := data if isinstance(data, Network) else data.network) is not None:
            require_overlap(network)


def _censored(data: Network | Peaks, options: dict[str, Any], seed: int) -> Peaks:
    if not isinstance(data, Peaks):
        return censor(data, seed=seed, **options)
    if data.margins is None:
        raise InputError("These peaks have lost their network. Pass those that htsm.censor made.")
    options = dict(options)
    if "neighbours" in options:
        count = _neighbours(data, options.pop("neighbours"))
        data = dataclasses.replace(data, sites=data.sites.with_neighbours(count))
    for name, value in options.items():
        own = {"margins": data.margins.method, "margin_law": data.margins.law}
        if name not in own or value != own[name]:
            raise InputError(
                f"The data are already censored, so {name} cannot change. Give it to htsm.censor, "
                "or pass the network."
            )
    return data


def _delta_covariates(peaks: Peaks, asked: Any) -> tuple[str, ...]:
    network = peaks.margins.network
    names, columns = covariate_names(network, asked), station_covariates(network)
    for name in set(names) - columns.keys():
        raise InputError(
            f"The covariate {name!r} varies in time, and delta can vary only in space. Choose "
            f"from: {', '.join(columns)}."
        )
    return names


def choose_model(
    data: Network | Peaks, model: Any, censoring: dict[str, Any], options: dict[str, Any], seed: int
) -> tuple[Model, Peaks]:
    """`censoring` and `options` hold only what the user gave."""
    if not isinstance(asked := options.get("delta_covariates", ""), str):
        options = options | {"delta_covariates": tuple(asked)}
    if isinstance(model, str) and model in MIXTURES:
        BuiltinModel(model, joint=True, scale_covariates=("",), **options)  # fails before any work
        peaks = _censored(data, censoring, seed)
        if "delta_covariates" in options:
            names = _delta_covariates(peaks, options["delta_covariates"])
            options = options | {"delta_covariates": names}
        joint = peaks.margins.treatment.sampled
        covariates = tuple(peaks.margins.scale_covariates) if joint else ()
        builtin = BuiltinModel(model, joint, scale_covariates=covariates, **options)
        if builtin.smoothness is not None:
            builtin = dataclasses.replace(builtin, smoothness=float(builtin.smoothness))
        return builtin, peaks

    function = model_function(model)
    if options:
        raise InputError(
            f"The option {next(iter(options))} belongs to the built-in models. Leave it out, and "
            "write it into your model function."
        )
    peaks = _censored(data, censoring, seed)
    if _passes_margin(function, peaks):
        if censoring.get("margins", "joint") != "joint":
            raise InputError(
                f"The model passes a margin to observe, so its margins are joint, not "
                f"{censoring['margins']}. Leave out the margins option, or pass no margin."
            )
        if peaks.margins.law != "gpd":
            raise InputError("The model has its own margin, and so its own law. Leave out the law.")
        if "scale_covariates" in censoring:
            raise InputError(
                "The model has its own margin, so scale covariates would have no effect. Use "
                "`peaks.covariates` in the model instead."
            )
        if isinstance(data, Network) and not peaks.margins.treatment.sampled:
            peaks = censor(data, seed=seed, **censoring, margins="joint")
    return function, peaks
