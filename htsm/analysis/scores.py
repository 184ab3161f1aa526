"""Proper scores of the predictions at held-out stations, reading by reading."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from htsm.analysis.interpolation import interpolate
from htsm.analysis.local_margins import changes_in_time, margins_in_replicates, margins_over_record
from htsm.analysis.notes import Notes
from htsm.analysis.places import Places
from htsm.analysis.predictive import Latent, Margin, reading_tails, sample_readings
from htsm.analysis.process import Process, processes
from htsm.console import progress
from htsm.spatial.gaussian_fields import krige

if TYPE_CHECKING:
    from htsm.inference.posterior import Draws
    from htsm.inference.result import Fit

NAMES = ("log_score", "crps", "chance_above", "tail_rank")
_SAMPLES = 2000
_MOST_NUMBERS = 4_000_000


def sample_crps(samples: np.ndarray, y: np.ndarray) -> np.ndarray:
    """E|Y - y| - E|Y - Y'| / 2, without bias, from samples along the first axis."""
    count = len(samples)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(samples - y).mean(axis=0) - weights @ np.sort(samples - y, axis=0)


def _score_cells(
    draws: list[tuple[Process, Latent, Margin]],
    y: np.ndarray,
    threshold: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The four `NAMES`, for each cell, of the mixture over the draws."""
    above, count = y > threshold, -(-_SAMPLES // len(draws))
    at_threshold, at_reading, samples = [], [], []
    for process, latent, margin in draws:
        at_threshold.append(reading_tails(process, latent, margin, threshold))
        exceeding = Latent(*(a[above] for a in latent)), Margin(*(a[above] for a in margin))
        at_reading.append(reading_tails(process, *exceeding, y[above]))
        samples.append(sample_readings(process, latent, margin, threshold, count, rng))
    log_below, log_above, _ = special.logsumexp(at_threshold, axis=0) - np.log(len(draws))
    _, log_beyond, log_density = special.logsumexp(at_reading, axis=0) - np.log(len(draws))
    log_score, rank = log_below.copy(), np.full(len(y), np.nan)
    log_score[above] = log_density
    rank[above] = -np.expm1(log_beyond - np.maximum(log_above[above], -1e300))
    crps = sample_crps(np.concatenate(samples), np.maximum(y, threshold))
    return np.array([log_score, -crps, np.exp(log_above), rank])


def score(
    fit: "Fit",
    posterior: "Draws",
    where: Places,
    values: np.ndarray,
    threshold: np.ndarray,
    covariates: Iterable[str] | None,
    seed: int,
    notes: Notes,
) -> dict[str, np.ndarray]:
    """Each of `NAMES` as (replicates, held-out stations); NaN where there is no reading."""
    assert posterior.field is not None and posterior.radial is not None
    each, rng = processes(posterior), np.random.default_rng([seed, 1])
    kriged = [
        krige(process.correlation, where.coordinates, where.stations, field)
        for process, field in zip(each, posterior.field, strict=True)
    ]
    varying, typical = changes_in_time(fit), margins_over_record(fit, posterior)
    # The same seed gives every run of replicates the same draws of the interpolation's error.
    found = interpolate(fit, [typical], where, covariates, np.random.default_rng(seed), notes)
    found.state_threshold_error(notes)
    widest = max(_SAMPLES * len(where), varying * len(each) * len(where.stations))
    result = np.full((len(NAMES), *values.shape), np.nan)
    runs = np.array_split(np.arange(len(values)), -(-len(values) * widest // _MOST_NUMBERS))
    for rows in progress((rows for rows in runs if np.isfinite(values[rows]).any()), "Scoring"):
        if varying:
            dates = [typical, margins_in_replicates(fit, posterior, rows)]
            found = interpolate(fit, dates, where, covariates, np.random.default_rng(seed), notes)
        moment, site = np.nonzero(~np.isnan(values[rows]))
        row, parameters = rows[moment], found.margins[-1].parameters.values()
        draws = [
            (
                process,
                Latent(posterior.radial[index, row], mean[row, site], deviation[site]),
                Margin(*(parameter[moment * varying, index, site] for parameter in parameters)),
            )
            for index, (process, (mean, deviation)) in enumerate(zip(each, kriged, strict=True))
        ]
        result[:, row, site] = _score_cells(draws, values[row, site], threshold[row, site], rng)
    return dict(zip(NAMES, result, strict=True))
