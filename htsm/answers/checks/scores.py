"""The predictive law of a reading at a held-out station, and its proper scores."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from htsm.answers.places.margins import interpolate, moved
from htsm.answers.places.places import Places
from htsm.answers.question import Question
from htsm.console import progress
from htsm.dependence.fields.kriging import krige
from htsm.dependence.process import Process
from htsm.margins.prediction.margin import LogisticBulk, Margin
from htsm.results.draws import Draws

_KNOTS = np.array([-9, -7, -5.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5.5, 7, 9])
_NODES, _WEIGHTS = special.roots_legendre(4)
_CHUNK = 2000
_STEP = 1e-4


class Latent(NamedTuple):
    """X = radius * g(Z) + nugget, for Z normal with this mean and deviation. Each is (cells,)."""

    radius: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray


def _log_normal(score: np.ndarray, deviation: np.ndarray | float) -> np.ndarray:
    return -0.5 * score**2 - np.log(deviation * np.sqrt(2 * np.pi))


def _normal_tails(score: np.ndarray, deviation: np.ndarray) -> list[np.ndarray]:
    return [special.log_ndtr(score), special.log_ndtr(-score), _log_normal(score, deviation)]


def _by_quadrature(process: Process, x: np.ndarray, latent: np.ndarray) -> np.ndarray:
    """Integrate over Z, with knots where the field's density bends and where the nugget's does."""
    radius, mean, deviation = latent[..., None]
    x, link = x[:, None], process.mixture.link
    # A nugget this small beside x changes nothing, and could not be resolved in Z.
    noise = np.maximum(process.tau, 1e-6 * np.abs(x))
    needed = link.inverse(np.maximum((x + noise * _KNOTS) / radius, link.lowest + 1e-12))
    knots = np.sort(np.hstack([mean + deviation * _KNOTS, needed]), axis=1)
    half = np.diff(knots, axis=1)[..., None] / 2
    z = (knots[:, :-1, None] + half * (1 + _NODES)).reshape(len(x), -1)
    log_weight = np.log(np.maximum(half * _WEIGHTS, 1e-300)).reshape(z.shape)
    log_weight += _log_normal((z - mean) / deviation, deviation)
    score = (x - radius * link(np.minimum(z, 25))) / noise
    score = np.clip(score, -1e9, 1e9)
    kernels = _normal_tails(score, noise)
    log_cdf, log_sf, log_pdf = (special.logsumexp(log_weight + k, axis=1) for k in kernels)
    # Beyond the last knot X is sure to exceed x.
    log_sf = np.logaddexp(log_sf, special.log_ndtr((mean - knots[:, -1:]) / deviation)[:, 0])
    total = np.logaddexp(log_cdf, log_sf)
    return np.array([log_cdf - total, log_sf - total, log_pdf])


def latent_tails(process: Process, latent: Latent, x: np.ndarray) -> np.ndarray:
    """The log distribution function, survival function and density of X, (3, cells)."""
    result = np.where(x > 0, [[0.0], [-np.inf], [-np.inf]], [[-np.inf], [0.0], [-np.inf]])
    finite = np.flatnonzero(np.isfinite(x))
    if process.mixture.link.linear:
        spread = np.hypot(latent.radius * latent.deviation, process.tau)[finite]
        score = (x - latent.radius * latent.mean)[finite] / spread
        result[:, finite] = _normal_tails(score, spread)
        return result
    table = np.array(latent)
    for start in range(0, len(finite), _CHUNK):
        cells = finite[start : start + _CHUNK]
        result[:, cells] = _by_quadrature(process, x[cells], table[:, cells])
    return result


def reading_tails(process: Process, latent: Latent, margin: Margin, y: np.ndarray) -> np.ndarray:
    """The same for the reading Y."""
    chance, density = margin.sf(y), margin.pdf(y)
    result = latent_tails(process, latent, process.isf(chance))
    inside = (chance > 0) & (chance < 1)
    step = _STEP * np.minimum(chance, 1 - chance)[inside]
    quantile = process.at(inside).isf
    fall = quantile(chance[inside] - step) - quantile(chance[inside] + step)
    with np.errstate(divide="ignore"):
        result[2, inside] += np.log(np.abs(fall) / (2 * step) * density[inside])
    return result


def sample_readings(
    process: Process,
    latent: Latent,
    margin: Margin,
    floor: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(count, cells) draws of max(Y, floor)."""
    z, nugget = rng.standard_normal((2, count, len(floor)))
    x = process.latent(latent.radius, latent.mean + latent.deviation * z, nugget)
    sample, cell = np.nonzero(x > process.isf(margin.sf(floor)))
    values = np.tile(floor, (count, 1))
    values[sample, cell] = np.maximum(
        margin.take(site=cell).isf(process.at(cell).log_sf(x[sample, cell])), floor[cell]
    )
    return values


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
        exceeding = Latent(*(a[above] for a in latent)), margin.take(site=above)
        at_reading.append(reading_tails(process.at(above), *exceeding, y[above]))
        samples.append(sample_readings(process, latent, margin, threshold, count, rng))
    log_below, log_above, _ = special.logsumexp(at_threshold, axis=0) - np.log(len(draws))
    _, log_beyond, log_density = special.logsumexp(at_reading, axis=0) - np.log(len(draws))
    log_score, rank = log_below.copy(), np.full(len(y), np.nan)
    log_score[above] = log_density
    rank[above] = -np.expm1(log_beyond - np.maximum(log_above[above], -1e300))
    crps = sample_crps(np.concatenate(samples), np.maximum(y, threshold))
    return np.array([log_score, -crps, np.exp(log_above), rank])


def score(
    question: Question,
    posterior: Draws,
    where: Places,
    values: np.ndarray,
    threshold: np.ndarray,
    covariates: Iterable[str] | None,
    seed: int,
) -> dict[str, np.ndarray]:
    """Each of `NAMES` as (replicates, held-out stations); NaN where there is no reading."""
    each, rng = moved(question, posterior, where).at_sites(), np.random.default_rng([seed, 1])
    kriged = [
        krige(process.correlation, where.coordinates, where.stations, field)
        for process, field in zip(each, posterior.field, strict=True)
    ]
    varying, typical = posterior.source.changes_in_time, question.over_record(posterior)
    # The same seed gives every run of replicates the same draws of the interpolation's error.
    found = interpolate(question, typical, where, covariates, np.random.default_rng(seed))
    found.state_threshold_error(question)
    widest = max(_SAMPLES * len(where), varying * len(each) * len(where.stations))
    result = np.full((len(NAMES), *values.shape), np.nan)
    runs = np.array_split(np.arange(len(values)), -(-len(values) * widest // _MOST_NUMBERS))
    for rows in progress((rows for rows in runs if np.isfinite(values[rows]).any()), "Scoring"):
        if varying:
            dates = typical.in_replicates(rows)
            found = interpolate(question, dates, where, covariates, np.random.default_rng(seed))
        moment, site = np.nonzero(~np.isnan(values[rows]))
        row, margin = rows[moment], replace(found.draws.margins[-1], bulk=LogisticBulk())
        draws = []
        for k, (draw, (mean, deviation)) in enumerate(zip(posterior, kriged, strict=True)):
            radial = draw.radial_in(rows, where.weights)[moment, site]
            latent = Latent(radial, mean[row, site], deviation[site])
            own = margin.take(moment=moment * varying, draw=k, site=site)
            draws.append((each[k].at(site), latent, own))
        result[:, row, site] = _score_cells(draws, values[row, site], threshold[row, site], rng)
    return dict(zip(NAMES, result, strict=True))
