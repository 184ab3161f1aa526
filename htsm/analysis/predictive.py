"""The law of a reading at a place without a station, in one observed replicate and one draw."""

from typing import NamedTuple

import numpy as np
from scipy import special

from htsm.analysis.local_margins import pareto_sf
from htsm.analysis.process import Process
from htsm.distributions.mixture import Link

_KNOTS = np.array([-9, -7, -5.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5.5, 7, 9])
_NODES, _WEIGHTS = special.roots_legendre(4)
_CHUNK = 2000
_STEP = 1e-4


class Latent(NamedTuple):
    """X = radius * g(Z) + nugget, for Z normal with this mean and deviation. Each is (cells,)."""

    radius: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray


class Margin(NamedTuple):
    """Generalized Pareto above the threshold, and logistic below it. Each is (cells,).

    An interpolated threshold is uncertain, so a score needs a law a little below each draw of
    it. The logistic is the one whose density joins the tail's.
    """

    threshold: np.ndarray
    scale: np.ndarray
    shape: np.ndarray
    prob_below: np.ndarray

    def chance(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(Y > y), and the density."""
        excess, below = (y - self.threshold) / self.scale, self.prob_below
        upper = (1 - below) * pareto_sf(np.maximum(excess, 0), self.shape)
        lower = special.expit(-special.logit(below) - excess / below)
        stretch = np.maximum(1 + self.shape * excess, 1e-300)
        density = np.where(excess > 0, upper / stretch, lower * (1 - lower) / below)
        return np.where(excess > 0, upper, lower), density / self.scale

    def value(self, log_chance: np.ndarray) -> np.ndarray:
        depth, below = np.log1p(-self.prob_below) - log_chance, self.prob_below
        upper = depth * special.exprel(self.shape * depth)
        lower = -below * (special.logit(below) + special.logit(np.exp(log_chance)))
        return self.threshold + self.scale * np.where(depth > 0, upper, lower)


def _log_normal(score: np.ndarray, deviation: np.ndarray | float) -> np.ndarray:
    return -0.5 * score**2 - np.log(deviation * np.sqrt(2 * np.pi))


def _pareto_tails(x: np.ndarray, tau: float, latent: np.ndarray) -> np.ndarray:
    """Integrate over Z, with knots where the field's density bends and where the nugget's does."""
    radius, mean, deviation = latent[..., None]
    x = x[:, None]
    # A nugget this small beside x changes nothing, and could not be resolved in Z.
    noise = np.maximum(tau, 1e-6 * np.abs(x))
    needed = -special.ndtri(radius / np.maximum(x + noise * _KNOTS, radius * (1 + 1e-12)))
    knots = np.sort(np.hstack([mean + deviation * _KNOTS, needed]), axis=1)
    half = np.diff(knots, axis=1)[..., None] / 2
    z = (knots[:, :-1, None] + half * (1 + _NODES)).reshape(len(x), -1)
    log_weight = np.log(np.maximum(half * _WEIGHTS, 1e-300)).reshape(z.shape)
    log_weight += _log_normal((z - mean) / deviation, deviation)
    score = (x - radius / special.ndtr(-np.minimum(z, 25))) / noise
    score = np.clip(score, -1e9, 1e9)
    kernels = special.log_ndtr(score), special.log_ndtr(-score), _log_normal(score, noise)
    log_cdf, log_sf, log_pdf = (special.logsumexp(log_weight + k, axis=1) for k in kernels)
    # Beyond the last knot X is sure to exceed x.
    log_sf = np.logaddexp(log_sf, special.log_ndtr((mean - knots[:, -1:]) / deviation)[:, 0])
    total = np.logaddexp(log_cdf, log_sf)
    return np.array([log_cdf - total, log_sf - total, log_pdf])


def latent_tails(process: Process, latent: Latent, x: np.ndarray) -> np.ndarray:
    """The log distribution function, survival function and density of X, (3, cells)."""
    result = np.where(x > 0, [[0.0], [-np.inf], [-np.inf]], [[-np.inf], [0.0], [-np.inf]])
    finite = np.flatnonzero(np.isfinite(x))
    if process.mixture.link is Link.IDENTITY:
        spread = np.hypot(latent.radius * latent.deviation, process.tau)[finite]
        score = (x - latent.radius * latent.mean)[finite] / spread
        result[:, finite] = (
            special.log_ndtr(score),
            special.log_ndtr(-score),
            _log_normal(score, spread),
        )
        return result
    table = np.array(latent)
    for start in range(0, len(finite), _CHUNK):
        cells = finite[start : start + _CHUNK]
        result[:, cells] = _pareto_tails(x[cells], process.tau, table[:, cells])
    return result


def reading_tails(process: Process, latent: Latent, margin: Margin, y: np.ndarray) -> np.ndarray:
    """The same for the reading Y."""
    chance, density = margin.chance(y)
    result = latent_tails(process, latent, process.level(chance))
    inside = (chance > 0) & (chance < 1)
    step = _STEP * np.minimum(chance, 1 - chance)[inside]
    fall = process.level(chance[inside] - step) - process.level(chance[inside] + step)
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
    x = latent.radius * process.link(latent.mean + latent.deviation * z) + process.tau * nugget
    sample, cell = np.nonzero(x > process.level(margin.chance(floor)[0]))
    values = np.tile(floor, (count, 1))
    above = Margin(*(parameter[cell] for parameter in margin))
    values[sample, cell] = np.maximum(above.value(process.log_sf(x[sample, cell])), floor[cell])
    return values
