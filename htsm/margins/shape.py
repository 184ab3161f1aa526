"""The stations' common shape, where each has too few excesses to fix its own scale.

With m excesses at each station, maximising over their scales biases the shape by about -1/m, and a
short tail can then collapse onto the largest readings. So the scales are integrated out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_NODES = np.linspace(-4.5, 4.5, 15)
_BOUNDS = np.log1p([-0.8, 1.5])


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


def integrated_shape(
    losses: Callable[[np.ndarray, float], np.ndarray],
    scales: ScaleEffects,
    tolerance: float,
    prior_sd: float,
) -> float:
    """The posterior mode of the common log(1 + shape).

    `losses` gives each station's, with these changes in the effects and at this common value.
    """
    width = (scales.counts / scales.dispersion + scales.spread**-2) ** -0.5
    changes = _NODES[:, None] * width

    def objective(value: float) -> float:
        table = np.array([losses(change, value) for change in changes]) / scales.dispersion

        def given_mean(mean: float) -> float:
            terms = -table - ((scales.estimates + changes - mean) / scales.spread) ** 2 / 2
            return float(-special.logsumexp(terms, axis=0).sum())

        best = optimize.minimize_scalar(given_mean, bounds=(-1, 1), options={"xatol": 1e-5})
        return float(best.fun + (value / prior_sd) ** 2 / 2)

    return optimize.minimize_scalar(objective, bounds=_BOUNDS, options={"xatol": tolerance}).x
