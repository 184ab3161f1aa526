"""The stations' common shape, where each has too few excesses to fix its own scale.

Maximising over a scale for each station biases the shape by about -1/m when stations have m excesses
each, and a short tail can then collapse onto the largest readings. So the scales are integrated out.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, optimize, special

_NODES = np.linspace(-4.5, 4.5, 15)
_BOUNDS = np.log1p([-0.8, 1.5])
_ABOUT = np.array([-9, -6, -4, -2.5, -1.2, 0, 1.2, 2.5, 4, 6, 9])  # standard errors from the mode


class ScaleEffects(NamedTuple):
    """The stations' own, on the coordinate that the data fix whatever the shape.

    Attributes:
        estimates, counts: (sites,): the effects, and the number of excesses.
        spread, dispersion: as in `Spreads`. The second divides the log likelihood.
    """

    estimates: np.ndarray
    counts: np.ndarray
    spread: float
    dispersion: float


def shape_quantiles(
    losses: Callable[[np.ndarray, float], np.ndarray],
    scales: ScaleEffects,
    error: float,
    design_effect: float,
    prior_sd: float,
) -> Callable[[np.ndarray | float], np.ndarray]:
    """The quantile function of the posterior of the common log(1 + shape).

    Args:
        losses: each station's, with these changes in the effects and at this common value.
        error: roughly the posterior's standard deviation.
        design_effect: how many times dependence between the stations enlarges its variance.
    """
    width = (scales.counts / scales.dispersion + scales.spread**-2) ** -0.5
    changes = _NODES[:, None] * width

    @cache
    def objective(value: float) -> float:
        table = np.array([losses(change, value) for change in changes]) / scales.dispersion

        def given_mean(mean: float) -> float:
            terms = -table - ((scales.estimates + changes - mean) / scales.spread) ** 2 / 2
            return float(-special.logsumexp(terms, axis=0).sum())

        best = optimize.minimize_scalar(given_mean, bounds=(-1, 1), options={"xatol": 1e-5})
        return float(best.fun * scales.dispersion / design_effect + (value / prior_sd) ** 2 / 2)

    mode = optimize.minimize_scalar(objective, bounds=_BOUNDS, options={"xatol": error / 10}).x
    knots = np.unique(np.clip(mode + error * _ABOUT, *_BOUNDS))
    heights = np.minimum([objective(knot) - objective(mode) for knot in knots], 60)
    grid = np.linspace(knots[0], knots[-1], 400)
    density = np.exp(-interpolate.Akima1DInterpolator(knots, heights, method="makima")(grid))
    shares = integrate.cumulative_trapezoid(density, initial=0)
    return lambda share: np.interp(share, shares / shares[-1], grid)
