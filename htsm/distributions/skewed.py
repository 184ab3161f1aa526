"""The marginal law of R * (Z + skew * |V|) + nugget, which is skew normal given R."""

import numpy as np
from scipy import special

from htsm.distributions import radial_quadrature
from htsm.distributions.mixture import ScaleMixture


def skewed_log_sf(mixture: ScaleMixture, skew: float, x: np.ndarray) -> np.ndarray:
    """log P(X > x) for a vector `x`, at levels that a simulation can reach."""
    radius, weights = map(np.asarray, radial_quadrature.whole_law(mixture.radial(), 100.0, 256))
    symmetric = np.hypot(radius, float(mixture.tau))
    score = x[:, None] / np.hypot(symmetric, skew * radius)
    sf = special.ndtr(-score) + 2 * special.owens_t(score, skew * radius / symmetric)
    return np.log(np.maximum(sf @ weights, 1e-300))
