"""The generalized Pareto likelihood of exact and rounded excesses, with its derivatives.

The coordinates are `log_scale` and `log1p_shape` = log(1 + shape). The second keeps the shape
above -1, below which the likelihood has no maximum.
"""

import numpy as np
from scipy import optimize, special

from htsm.margins.laws.pareto import GeneralizedPareto

_hazard = GeneralizedPareto.cumulative_hazard


def loss(
    low: np.ndarray, high: np.ndarray, log_scale: np.ndarray, log1p_shape: np.ndarray
) -> np.ndarray:
    """Minus the log density of each excess, or of its interval's probability if high > low."""
    scale, shape = np.exp(log_scale), np.expm1(log1p_shape)
    hazard = _hazard(low, scale, shape)
    result = log_scale + (1 + shape) * hazard
    rounded = (high > low) & np.isfinite(hazard)
    width = _hazard(high[rounded], scale[rounded], shape[rounded]) - hazard[rounded]
    result[rounded] = hazard[rounded] - np.log(-np.expm1(-width))
    return result


def loss_derivatives(
    low: np.ndarray, high: np.ndarray, log_scale: np.ndarray, log1p_shape: np.ndarray
) -> np.ndarray:
    """(5, excesses): `loss` differentiated by a, e, aa, ae and ee, where it is finite.

    Here a is `log_scale` and e is `log1p_shape`.
    """
    scale, shape = np.exp(log_scale), np.expm1(log1p_shape)
    hazard, slopes = _hazard_derivatives(low, scale, shape)
    by_a, by_e, by_aa, by_ae, by_ee = slopes
    result = (1 + shape) * np.array(
        [by_a, by_e + hazard, by_aa, by_ae + by_a, by_ee + 2 * by_e + hazard]
    )
    result[0] += 1

    rounded = high > low
    upper, upper_slopes = _hazard_derivatives(high[rounded], scale[rounded], shape[rounded])
    width, change = upper - hazard[rounded], upper_slopes - slopes[:, rounded]
    odds = np.exp(-width) / -np.expm1(-width)
    interval = slopes[:, rounded] - odds * change
    interval[2:] += odds * (1 + odds) * change[[0, 0, 1]] * change[[0, 1, 1]]
    result[:, rounded] = interval
    return result


def _hazard_derivatives(
    excess: np.ndarray, scale: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    hazard = _hazard(excess, scale, shape)
    inside = np.isfinite(hazard)
    z, finite = np.where(inside, excess / scale, 0.0), np.where(inside, hazard, 0.0)
    x = shape * z
    ratio = z / (1 + x)
    small = np.abs(x) < 1e-3  # The closed forms cancel there.
    safe = np.where(small, 1.0, shape)
    first = np.where(small, z**2 * (-1 / 2 + x * (2 / 3 - x * 3 / 4)), (ratio - finite) / safe)
    second = np.where(
        small, z**3 * (2 / 3 - x * (3 / 2 - x * 12 / 5)), -(ratio**2 + 2 * first) / safe
    )
    growth = 1 + shape
    curvatures = ratio / (1 + x), growth * ratio**2, growth * (first + growth * second)
    return hazard, np.array([-ratio, growth * first, *curvatures])


_NODES = np.linspace(-4.5, 4.5, 15)
_BOUNDS = np.log1p([-0.8, 1.5])


def integrated_shape(
    low: np.ndarray,
    high: np.ndarray,
    site: np.ndarray,
    guess: np.ndarray,
    shape_effects: np.ndarray,
    spread: float,
    dispersion: float,
    prior_sd: float,
) -> float:
    """The posterior mode of the sites' common log(1 + shape), with their scales integrated out.

    Maximising over a scale for each site instead biases the shape by about -1/m when sites have
    m excesses each, and a short tail can then collapse onto the largest readings.

    Args:
        low, high, site: the excesses, already divided by the effect of covariates.
        guess: (sites,), log(scale * (1 + common shape)), which the data fix whatever the shape.
        shape_effects: (sites,), each site's departure from the common log(1 + shape).
        spread: the standard deviation of the sites' log scales about their mean.
        dispersion: divides the log likelihood.
    """
    counts = np.bincount(site, minlength=len(guess))
    width = (counts / dispersion + spread**-2) ** -0.5
    nodes = guess + _NODES[:, None] * width
    offsets = nodes - guess.mean()

    def objective(log1p_shape: float) -> float:
        shapes = log1p_shape + shape_effects[site]
        losses = (loss(low, high, row[site] - log1p_shape, shapes) for row in nodes)
        table = np.array([np.bincount(site, np.minimum(x, 1e3), len(guess)) for x in losses])

        def given_mean(mean: float) -> float:
            terms = -table / dispersion - ((offsets - mean) / spread) ** 2 / 2
            return float(-special.logsumexp(terms, axis=0).sum())

        best = optimize.minimize_scalar(given_mean, bounds=(-1, 1), options={"xatol": 1e-4})
        return float(best.fun + (log1p_shape / prior_sd) ** 2 / 2)

    search = optimize.minimize_scalar(objective, bounds=_BOUNDS, options={"xatol": 2e-3})
    return float(search.x)
