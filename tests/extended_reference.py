"""The extended Huser-Wadsworth process by brute force, with none of htsm's code."""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

DELTA, TAU, RHO = 0.6, 1.0, 0.3
ALL = {"reach": 0.6, "persistence": 0.6, "delta_slopes": {"x": 2.0}}


def autoregression(shape, kept, rng):
    """Along the first axis."""
    found = rng.standard_normal(shape)
    for step in range(1, len(found)):
        found[step] = kept * found[step - 1] + np.sqrt(1 - kept**2) * found[step]
    return found


def uniform_scale(points, steps, count, rng, reach, kept):
    """P(R < r), (steps, count, sites). Every knot of a lattice around the unit square is drawn."""
    if reach is None:
        return special.ndtr(autoregression((steps, count, 1), kept, rng))
    spacing = reach / 1.5
    line = np.arange(-3, 1 / spacing + 2)
    knots = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    frechet = -1 / np.log(special.ndtr(autoregression((steps, count, len(knots)), kept, rng)))
    offset = rng.random((count, 2)) + special.ndtr(autoregression((steps, count, 2), kept, rng))
    largest = []
    for point in points:
        moved = point / spacing - offset
        squared = sum((moved[..., k, None] - knots[:, k]) ** 2 for k in (0, 1))
        weights = np.maximum(1 - squared / 1.5**2, 0) ** 2
        largest.append((weights * frechet).max(-1) / weights.sum(-1))
    return np.exp(-1 / np.stack(largest, -1))


def damped(points, apart, steps, count, rng, damping, damping_range, **model):
    """R D, Z and X with no nugget, each (steps, count, sites). The fields follow `apart`."""
    kept, shape = model.get("persistence", 0.0), (steps, count, len(points))
    roots = (np.linalg.cholesky(np.exp(-apart / x)) for x in (RHO, damping_range))
    z, other = (autoregression(shape, kept, rng) @ root.T for root in roots)
    delta = deltas(points, **model)
    below = uniform_scale(points, steps, count, rng, model.get("reach"), kept)
    radial = (1 - below) ** (-delta / (1 - delta)) * special.ndtr(other) ** damping
    return radial, z, radial / special.ndtr(-z)


def deltas(points, delta_slopes=None, delta=DELTA, **_):
    shift = (delta_slopes or {"x": 0})["x"] * (points[:, 0] - points[:, 0].mean())
    return special.expit(special.logit(delta) + 0.04 * np.round(shift / 0.04))


def simulate(points, steps, count, rng, reach=None, persistence=0.0, delta_slopes=None):
    """R, Z and X, each (steps, count, sites)."""
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / RHO))
    z = autoregression((steps, count, len(points)), persistence, rng) @ root.T
    delta = deltas(points, delta_slopes)
    below = uniform_scale(points, steps, count, rng, reach, persistence)
    radial = (1 - below) ** (-delta / (1 - delta))
    return radial, z, radial / special.ndtr(-z) + TAU * rng.standard_normal(z.shape)
