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
        prior: as in `Surface`.
    """

    estimates: np.ndarray
    counts: np.ndarray
    spread: float
    dispersion: float
    prior: float


def integrated_shape(
    losses: Callable[[np.ndarray, float], np.ndarray],
    scales: ScaleEffects,
    tolerance: float,
    prior_sd: float,
) -> float:
    """The posterior mode of the common log(1 + shape).

    `losses` gives each station's, with these changes in the effects and at this common value.
    Their spread is estimated with it: an error in their variance would go whole into the shape.
    """
    width = (scales.counts / scales.dispersion + scales.spread**-2) ** -0.5
    changes = _NODES[:, None] * width

    def objective(value: float) -> float:
        table = np.array([losses(change, value) for change in changes]) / scales.dispersion

        def given(law: np.ndarray) -> float:
            """At this mean and log spread of the effects, under the spread's half-normal prior."""
            spread = scales.spread * np.exp(law[1])
            prior = -(((scales.estimates + changes - law[0]) / spread) ** 2) / 2
            each = special.logsumexp(prior - table, axis=0) - law[1]
            total = np.sum(each, where=scales.counts > 0)
            return float((spread / scales.prior) ** 2 / 2 - law[1] - total)

        best = optimize.minimize(given, np.zeros(2), bounds=[(-1, 1), (-0.4, 0.4)])
        return float(best.fun + (value / prior_sd) ** 2 / 2)

    return optimize.minimize_scalar(objective, bounds=_BOUNDS, options={"xatol": tolerance}).x
