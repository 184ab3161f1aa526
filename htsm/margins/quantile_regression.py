"""Each site's quantile as a linear function of covariates in time."""

import numpy as np
from scipy import optimize, stats


def regressable(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(sites,): whether a site's record is long and varied enough for slopes of its own."""
    result = np.zeros(values.shape[1], bool)
    for site, column in enumerate(values.T):
        seen = ~np.isnan(column)
        result[site] = (
            seen.sum() >= 10 * design.shape[1]
            and np.ptp(column[seen]) > 0
            and np.linalg.matrix_rank(design[seen], rtol=1e-6) == design.shape[1]
        )
    return result


def regress(readings: np.ndarray, design: np.ndarray, quantile: float) -> np.ndarray:
    """The coefficients that minimise the pinball loss. The first column of `design` is ones."""
    centre, spread = readings.mean(), readings.std()
    # The dual programme has one constraint for each coefficient, not one for each reading.
    solution = optimize.linprog(
        (centre - readings) / spread,
        A_eq=design.T,
        b_eq=(1 - quantile) * design.sum(axis=0),
        bounds=(0, 1),
        options={"presolve": False},
    )
    coefficients = -spread * solution.eqlin.marginals
    # The line passes through some readings; lift it so that rounding error cannot sort them.
    coefficients[0] += centre + 1e-7 * spread
    return coefficients


def perturb(
    residuals: np.ndarray, design: np.ndarray, quantile: float, weights: np.ndarray
) -> np.ndarray:
    """(draws, coefficients): the first-order change when the readings are reweighted.

    The density at the quantile is Powell's kernel estimate, with Hall and Sheather's bandwidth.
    """
    z = stats.norm.ppf(quantile)
    width = (3.84 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / len(residuals)) ** (1 / 3)
    levels = np.clip([quantile - width, quantile + width], 0, 1)
    bandwidth = max(np.ptp(np.quantile(residuals, levels)) / 2, 1e-3 * residuals.std(), 1e-300)
    density = stats.norm.pdf(residuals, scale=bandwidth / np.sqrt(3))
    scores = design * (quantile - (residuals <= 0))[:, None]
    return (weights - 1) @ scores @ np.linalg.pinv(design.T * density @ design)
