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
        spread, dispersion: as in `Spreads`. The second, at least 1, divides the log likelihood.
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
    changes, used = _NODES[:, None] * width, scales.counts > 0
    effects = (scales.estimates + changes)[:, used]

    def objective(value: float) -> float:
        table = np.array([losses(change, value) for change in changes]) / scales.dispersion

        def given(law: np.ndarray) -> tuple[float, np.ndarray]:
            """With its gradient, at this mean and log spread of the effects."""
            spread = scales.spread * np.exp(law[1])
            scores, prior = (effects - law[0]) / spread, (spread / scales.prior) ** 2
            terms, count = -table[:, used] - scores**2 / 2, used.sum() - 1
            weights = special.softmax(terms, axis=0)
            loss = prior / 2 + count * law[1] - special.logsumexp(terms, axis=0).sum()
            pull = np.sum(weights * scores) / spread, np.sum(weights * scores**2) - prior - count
            return loss, -np.array(pull)

        best = optimize.minimize(given, np.zeros(2), jac=True, bounds=[(-1, 1), (-0.4, 0.4)])
        return float(best.fun + (value / prior_sd) ** 2 / 2)

    return optimize.minimize_scalar(objective, bounds=_BOUNDS, options={"xatol": tolerance}).x
