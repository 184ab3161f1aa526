"""The margins of a joint fit at a chosen moment."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from htsm.errors import InputError
from htsm.margins.peaks import Peaks
from htsm.model.builtin import BuiltinModel
from htsm.model.parameters import Parameters


def builtin_scale(
    model: BuiltinModel,
    peaks: Peaks,
    mean_scale: np.ndarray,
    posterior: dict[str, np.ndarray],
    at: dict[str, float],
) -> np.ndarray:
    """(draws, sites), from the scale's mean over the record and the slopes in time."""
    over_record, now = np.zeros((len(mean_scale), 1)), np.zeros((len(mean_scale), 1))
    for name in model.scale_covariates:
        if name in at:
            series, slope = peaks.covariates[name][:, 0], posterior[model.slope_name(name)][:, None]
            over_record = over_record + slope * (series - series.mean())
            now = now + slope * (at[name] - series.mean())
    if model.scale_link == "log":
        return mean_scale * np.exp(now) / np.exp(over_record).mean(axis=1, keepdims=True)
    if np.any(mean_scale + now <= 0):
        raise InputError(
            "The linear trend makes the scale negative at that moment. Ask about one nearer the "
            "record, or fit with the log link."
        )
    return mean_scale + now


def _with_first(series: np.ndarray, value: float, name: str) -> np.ndarray:
    """The series with `value` first, and the same second entry, mean and variance."""
    if np.ptp(series) == 0:
        return series
    rest = series[2:] - series[2:].mean()
    centre = (series.sum() - value - series[1]) / len(rest)
    deviations = np.array([value, series[1], centre]) - series.mean()
    spread = len(series) * series.var() - deviations**2 @ [1, 1, len(rest)]
    if spread < 0 or not rest.any():
        raise InputError(f"{name} = {value:g} is too far outside the record. Choose a nearer one.")
    return np.concatenate([[value, series[1]], centre + rest * np.sqrt(spread / (rest @ rest))])


def custom_margin(
    model: Callable[..., Any], peaks: Peaks, vectors: np.ndarray, at: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Scale and shape, each (draws, sites), of a user's model at new covariates in time.

    The model is run on a record whose first replicate has those covariates. Means and standard
    deviations are preserved, as models centre by them; the second replicate is a control.
    """

    def first_rows(data: Peaks) -> np.ndarray:
        parameters = Parameters(model, (data,))

        def one(vector: jax.Array) -> jax.Array:
            margin: Any = parameters(vector).parts.margin
            both = (margin.scale, margin.concentration)
            return jnp.stack([jnp.broadcast_to(x, data.kind.shape)[:2] for x in both])

        return np.asarray(jax.lax.map(one, vectors))

    moved = {k: _with_first(peaks.covariates[k][:, 0], v, k)[:, None] for k, v in at.items()}
    found = first_rows(dataclasses.replace(peaks, covariates=peaks.covariates | moved))
    if not np.allclose(found[:, :, 1], first_rows(peaks)[:, :, 1]):
        raise InputError(
            "The model's margin at one time depends on the covariates at others, so it cannot "
            "be moved to a new moment. Centre covariates by constants, or by mean and deviation."
        )
    return found[:, 0, 0], found[:, 1, 0]
