"""Chi where two sites, or two times, do not share R. It has no short quadrature."""

import numpy as np
from scipy import special

from htsm.dependence.fields.simulation import GaussianFields
from htsm.dependence.mixtures.gaussian import GaussianScaleMixture
from htsm.dependence.mixtures.huser_wadsworth import HuserWadsworth
from htsm.dependence.process import Process
from htsm.dependence.scales import LocalScale, knot_weights
from htsm.model.draw import Draw
from htsm.model.forcing import Forcing, pick

SAMPLES = 4000


def simulated_chi(
    process: Process, points: np.ndarray, levels: np.ndarray, lag: int, rng: np.random.Generator
) -> np.ndarray:
    """(points, levels): the share that exceed `lag` steps after the origin does."""
    forcing = Forcing(Draw(process, GaussianFields(np.vstack([np.zeros(2), points]))), rng)
    base, origin, found = forcing.base(SAMPLES), np.zeros(SAMPLES, int), []
    for level in process.isf(1 - levels):
        states = forcing.exceeding(base, origin, np.full(SAMPLES, level))
        found.append(((forcing.later(states, lag) if lag else states).x > level).mean(axis=0))
    itself = ~points.any(axis=1) & (lag > 0)
    return np.transpose(found)[np.where(itself, 0, 1 + np.arange(len(points)))]


def limiting_chi(
    process: Process, points: np.ndarray, correlation: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(points,), for a local R whose tail falls as a power a, and is the heavier one.

    With V = g(Z)^a, it is the sum over the knots of E min(w V, w' V') / E V. Z is drawn with its
    density tilted by V, which leaves E min(w, w' V' / V).
    """
    mixture, heights = process.mixture, np.linspace(-2.9, 10.0, 4000)
    if isinstance(mixture, HuserWadsworth):
        power = 1 / float(mixture.delta) - 1
    else:
        assert isinstance(mixture, GaussianScaleMixture)
        power = float(mixture.radial_tail()[1])

    def log_size(z: np.ndarray) -> np.ndarray:
        if mixture.link.linear:
            return power * np.log(np.maximum(z, 1e-300))
        return -power * special.log_ndtr(-z)

    tilted = log_size(np.sinh(heights)) - np.sinh(heights) ** 2 / 2 + np.log(np.cosh(heights))
    z = np.sinh(heights[pick(special.softmax(tilted), rng.random(SAMPLES))])
    spread = np.sqrt(1 - correlation**2)[:, None] * rng.standard_normal(SAMPLES)
    gain = np.exp(np.minimum(log_size(correlation[:, None] * z + spread) - log_size(z), 50))
    reach, offset = float(process.extensions.reach), rng.random((2, SAMPLES))
    scale = LocalScale(np.vstack([np.zeros(2), points]), reach)
    weights, same = knot_weights(scale.apart, offset), scale.knots == scale.knots[:, :1]
    shared = np.minimum(weights[:, :1], weights[:, 1:] * gain) * same[:, 1:, None]
    return shared.sum(axis=0).mean(axis=1)
