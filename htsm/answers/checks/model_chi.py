"""Tail dependence by distance, lag and level, under the fitted model."""

from typing import Any

import numpy as np
import xarray as xr

from htsm.answers import arguments
from htsm.answers.checks import local_chi
from htsm.answers.checks.chi import default_levels, distance_attributes, typical_distances
from htsm.answers.question import Question
from htsm.answers.summaries import summarise
from htsm.answers.threads import on_one_thread
from htsm.console import progress
from htsm.dependence.fields.kriging import correlations
from htsm.results.draws import Draws
from htsm.results.fit import Fit
from htsm.results.verdict import Topic

_BATCH = 20  # draws at a time; the last batch is padded, so there is one compilation
_DIRECTIONS = 6
_SIMULATED = (
    "Chi is simulated for each draw, with an error of at most 0.008, which widens the intervals. "
    "Eta has no closed form here, and is given only where it is 1."
)


def _correlation(posterior: Draws, apart: np.ndarray) -> np.ndarray:
    """(draws, distances, directions)."""
    each = [correlations(process.correlation, apart, 0 * apart) for process in posterior.processes]
    return np.clip(each, -1 + 1e-9, 1)


def _by_quadrature(posterior: Draws, apart: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Chi and chibar with a shared R, each (draws, distances, levels)."""
    correlation, count, batches = _correlation(posterior, apart).mean(axis=-1), len(posterior), []
    for rows in np.resize(np.arange(count), (-(-count // _BATCH), _BATCH)):
        parameters = {
            name: np.broadcast_to(value, count)[rows, None, None]
            for name, value in posterior.mixture.parameters.items()
        }
        mixture = posterior.mixture.from_parameters(parameters)
        batches.append(mixture.chi_and_chibar(levels, correlation[rows, :, None]))
    return np.concatenate(batches, axis=1)[:, :count]


def _simulated(
    question: Question, posterior: Draws, apart: np.ndarray, levels: np.ndarray, lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """Likewise for any model, with the limits as one more level."""
    question.note(_SIMULATED)
    correlation = _correlation(posterior, apart)
    if np.ptp(correlation, axis=-1).max() < 1e-9:
        apart, correlation = apart[:, :1], correlation[..., :1]
    points, rng = apart.reshape(-1, 2), question.rng
    mixture = posterior.mixture
    lasts = np.zeros(len(posterior)) if lag else mixture.broadcast(type(mixture).limits, 0.5)[0]
    chi = np.zeros((len(posterior), len(points), len(levels) + 1))
    for k, process in progress(enumerate(posterior.processes), "Simulating"):
        chi[k, :, :-1] = local_chi.simulated_chi(process, points, levels, lag, rng)
        if lasts[k] > 0:
            chi[k, :, -1] = local_chi.limiting_chi(process, points, correlation[k].ravel(), rng)
    chi = chi.reshape(len(chi), *apart.shape[:2], -1).mean(axis=2)
    seen, tail = np.maximum(chi[..., :-1], 0.5 / local_chi.SAMPLES), np.log1p(-levels)
    limit = np.where((chi[..., -1:] > 0).all(axis=0), 1.0, np.nan) + 0 * chi[..., -1:]
    return chi, np.concatenate([2 * tail / (tail + np.log(seen)) - 1, limit], axis=-1)


@on_one_thread
def model_chi(
    fit: Fit,
    *,
    distances: Any = None,
    levels: Any = None,
    direction: float | None = None,
    lag: int = 0,
    interval: float = 0.95,
    draws: int = 500,
    seed: int = 0,
) -> xr.Dataset:
    """The chance that one site exceeds its quantile given that another does.

    It is found by quadrature; with a reach or a lag, by simulation.

    Args:
        distances: in km, or the units of `x` and `y`. By default they span the network.
        levels: the quantiles, between 0 and 1.
        direction: in degrees anticlockwise from east. It matters only under anisotropy, where
            the default averages the correlation over all directions.
        lag: take the second site so many steps later. Distance 0 is then the same place.

    Returns:
        `chi` and `chibar` by `distance` and `level`, and their limits as the level goes to 1,
        `chi_limit` and `eta`, by distance. Each is a posterior mean, with `_lower` and `_upper`.
    """
    question = Question(fit, interval, seed, rests_on=Topic.DEPENDENCE)
    lag = arguments.count(lag, "the lag", 0)
    if distances is None:
        distances = typical_distances(fit.network).max() * np.linspace(0.1, 0.95, 10) ** 2
        distances = np.append(0, distances) if lag else distances
    distances = arguments.distances(distances, "distances")
    levels = default_levels(fit.network) if levels is None else levels
    levels = arguments.numbers(levels, "levels", 0, 1)
    angles = (
        np.arange(0, 180, 10) if direction is None else arguments.number(direction, "direction")
    )
    angles = np.radians(np.atleast_1d(angles))
    apart = distances[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])

    posterior = question.draws(draws)
    if posterior.covariates:
        question.note("This is for places whose covariates are at the stations' means.")
    reach, persistence, *_ = posterior.processes[0].extensions
    if lag and persistence is None:
        question.note("This fit takes replicates as independent. See --persistence.")
    if lag or reach is not None:
        turns = np.linspace(0, len(angles), _DIRECTIONS, endpoint=False).astype(int)
        chi, chibar = _simulated(question, posterior, apart[:, np.unique(turns)], levels, lag)
    else:
        chi, chibar = _by_quadrature(posterior, apart, np.append(levels, 1))

    measures = {
        "chi": chi[..., :-1],
        "chibar": chibar[..., :-1],
        "chi_limit": chi[..., -1],
        "eta": (1 + chibar[..., -1]) / 2,
    }
    variables = {
        key: (("distance", "level")[: values.ndim], values)
        for name, samples in measures.items()
        for key, values in summarise(samples, question.interval, name, mean=True).items()
    }
    coords = {
        "distance": ("distance", distances, distance_attributes(fit.network)),
        "level": levels,
    }
    fitted_above = float(np.median(fit.peaks.prob_below))
    attributes = question.attributes(
        direction=direction, lag=lag or None, fitted_above=fitted_above
    )
    return xr.Dataset(variables, coords, attributes)
