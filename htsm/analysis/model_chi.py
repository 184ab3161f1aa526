"""Tail dependence under the fitted model, by distance and level."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr

from htsm.analysis import arguments
from htsm.analysis.empirical_chi import default_levels, distance_attributes, typical_distances
from htsm.analysis.notes import Notes
from htsm.analysis.process import processes
from htsm.analysis.summaries import check_interval, summarise
from htsm.spatial.matern import Matern

if TYPE_CHECKING:
    from htsm.inference.result import Fit

_BATCH = 20  # draws at a time; the last batch is padded, so there is one compilation

_pairs = jax.jit(Matern.pairs)


def model_chi(
    fit: "Fit",
    *,
    distances: Any = None,
    levels: Any = None,
    direction: float | None = None,
    interval: float = 0.95,
    draws: int = 100,
) -> xr.Dataset:
    """The chance that one site exceeds its quantile given that another does, by quadrature.

    Args:
        distances: in km, or the units of `x` and `y`. By default they span the network.
        levels: the quantiles, between 0 and 1.
        direction: in degrees anticlockwise from east. It matters only under anisotropy, where
            the default averages the correlation over all directions.

    Returns:
        `chi` and `chibar` by `distance` and `level`, and their limits as the level goes to 1,
        `chi_limit` and `eta`, by distance. Each is a posterior mean, with `_lower` and `_upper`.
    """
    notes, interval = Notes(fit), check_interval(interval)
    if distances is None:
        distances = typical_distances(fit.network).max() * np.linspace(0.1, 0.95, 10) ** 2
    distances = arguments.distances(distances, "distances")
    levels = default_levels(fit.network) if levels is None else levels
    levels = arguments.numbers(levels, "levels", 0, 1)
    angles = (
        np.arange(0, 180, 10) if direction is None else arguments.number(direction, "direction")
    )
    angles = np.radians(np.atleast_1d(angles))
    lags = distances[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])

    posterior = fit._posterior.draws(arguments.count(draws, "draws"))
    each = processes(posterior)
    correlation = np.array([_pairs(process.correlation, lags, 0 * lags) for process in each])
    correlation = np.clip(correlation.mean(axis=-1), 0, 1)
    batches = []
    for rows in np.resize(np.arange(len(each)), (-(-len(each) // _BATCH), _BATCH)):
        parameters = {
            name: np.broadcast_to(value, len(each))[rows, None, None]
            for name, value in posterior.mixture.parameters.items()
        }
        mixture = posterior.mixture.from_parameters(parameters)
        batches.append(mixture.chi_and_chibar(np.append(levels, 1), correlation[rows, :, None]))
    chi, chibar = np.concatenate(batches, axis=1)[:, : len(each)]

    measures = {
        "chi": chi[..., :-1],
        "chibar": chibar[..., :-1],
        "chi_limit": chi[..., -1],
        "eta": (1 + chibar[..., -1]) / 2,
    }
    variables = {
        key: (("distance", "level")[: values.ndim], values)
        for name, samples in measures.items()
        for key, values in summarise(samples, interval, name, mean=True).items()
    }
    coords = {
        "distance": ("distance", distances, distance_attributes(fit.network)),
        "level": levels,
    }
    fitted_above = float(np.median(fit.peaks.prob_below))
    attributes = notes.attributes(interval=interval, direction=direction, fitted_above=fitted_above)
    return xr.Dataset(variables, coords, attributes)
