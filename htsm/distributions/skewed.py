"""The marginal law of R * (Z + skew * |V|) + nugget, which is skew normal given R."""

import numpy as np
from scipy import special

from htsm.distributions import radial_quadrature
from htsm.distributions.mixture import ScaleMixture


def skewed_log_sf(mixture: ScaleMixture, skew: float, x: np.ndarray) -> np.ndarray:
    """log P(X > x) for a vector `x`, at levels that a simulation can reach."""
    radial = mixture.radial()
    ends = radial_quadrature.window(
        radial, lambda _, density, __: density > density.max() - 36, 100.0, (0.0,) * 4, 64
    )
    log_radius, _, log_weights = radial_quadrature.rule(radial, *ends, 256)
    radius = np.exp(np.asarray(log_radius))
    symmetric = np.hypot(radius, float(mixture.tau))
    score = x[:, None] / np.hypot(symmetric, skew * radius)
    sf = special.ndtr(-score) + 2 * special.owens_t(score, skew * radius / symmetric)
    return np.log(np.maximum(sf @ special.softmax(np.asarray(log_weights)), 1e-300))
