"""Networks and options that `censor` refuses."""

import numbers
from typing import Any

import numpy as np

from htsm.data.network import Network
from htsm.errors import InputError
from htsm.margins.record import METHODS
from htsm.margins.wording import name_stations

DEFAULT_QUANTILE = 0.9


def check_network(network: Network) -> None:
    if not isinstance(network, Network):
        raise InputError(
            f"Expected a network, not {type(network).__name__}. Pass the data to htsm.read first."
        )
    infinite = np.isinf(network.values).any(axis=0)
    if infinite.any():
        raise InputError(
            f"There are infinite readings at {name_stations(network, infinite)}. "
            "Correct them, or mark them as missing."
        )
    if np.isnan(network.values).all():
        raise InputError("Every reading is missing. Check the file and the chosen period.")
    network.require_positions()


def check_options(
    quantile: Any, threshold: Any, prob_below: Any, margins: Any, seed: Any
) -> float | None:
    """Refuse options that conflict. Returns the quantile, or None if thresholds are given."""
    if margins not in METHODS:
        raise InputError(f"There are no margins {margins!r}. Choose from: {', '.join(METHODS)}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0, not {seed!r}.")
    if threshold is not None:
        if quantile is not None:
            raise InputError("Give a quantile or a threshold, not both.")
        return None
    if prob_below is not None:
        raise InputError(
            "prob_below is the probability of staying under a given threshold. Give the "
            "threshold too, or give a quantile instead."
        )
    if quantile is None:
        return DEFAULT_QUANTILE
    if not isinstance(quantile, numbers.Real) or not 0.5 <= float(quantile) < 1:
        raise InputError(
            f"The quantile must be at least 0.5 and below 1, such as 0.9, not {quantile!r}."
        )
    return float(quantile)


def check_covariates(
    covariates: dict[str, np.ndarray],
    scale_names: tuple[str, ...],
    threshold_names: tuple[str, ...],
    margins: str,
    quantile: float | None,
) -> None:
    if threshold_names and quantile is None:
        raise InputError(
            "A given threshold cannot follow covariates. Give a quantile instead, or leave out "
            "the threshold covariates."
        )
    for name in threshold_names:
        if covariates[name].ndim == 1:
            raise InputError(
                f"{name!r} is a station column, and each station already has its own threshold. "
                "Threshold covariates vary in time, such as year or season."
            )
    for name in scale_names:
        if margins == "ranks" and covariates[name].ndim == 2:
            raise InputError(
                f"Ranks have no scale that could follow {name!r}. Use sitewise margins, or make "
                "it a threshold covariate."
            )
