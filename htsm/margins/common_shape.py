"""The shape that sites have in common, with each site's scale integrated out.

Maximising over a scale for each site instead biases the shape by about -1/m when sites have
m excesses each, and a short tail can then collapse onto the largest readings.
"""

import numpy as np
from scipy import optimize, special

from htsm.margins.likelihood import loss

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
    """The posterior mode of log(1 + shape).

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
