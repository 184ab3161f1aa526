"""The generalized Pareto likelihood of exact and rounded excesses, with its derivatives.

The coordinates are `log_scale` and `log1p_shape` = log(1 + shape). The second keeps the shape
above -1, below which the likelihood has no maximum.
"""

import numpy as np


def cumulative_hazard(excess: np.ndarray, scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """-log P(excess is exceeded) = log(1 + shape * excess / scale) / shape; inf past the end."""
    z = excess / scale
    x = shape * z
    small, inside = np.abs(x) < 1e-8, x > -1
    safe = np.where(small | ~inside, 1.0, x)
    return np.where(inside, z * np.where(small, 1 - x / 2, np.log1p(safe) / safe), np.inf)


def loss(
    low: np.ndarray, high: np.ndarray, log_scale: np.ndarray, log1p_shape: np.ndarray
) -> np.ndarray:
    """Minus the log density of each excess, or of its interval's probability if high > low."""
    scale, shape = np.exp(log_scale), np.expm1(log1p_shape)
    hazard = cumulative_hazard(low, scale, shape)
    result = log_scale + (1 + shape) * hazard
    rounded = (high > low) & np.isfinite(hazard)
    width = cumulative_hazard(high[rounded], scale[rounded], shape[rounded]) - hazard[rounded]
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
    hazard = cumulative_hazard(excess, scale, shape)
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
    return hazard, np.array(
        [
            -ratio,
            growth * first,
            ratio / (1 + x),
            growth * ratio**2,
            growth * (first + growth * second),
        ]
    )
