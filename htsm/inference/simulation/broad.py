"""The few features of a record on which answers depend most, for one that the model cannot match.

The other summaries are most telling in their fine contrasts, which such a record breaks. Estimates
from them can then miss even how often two stations exceed together. These are chi by distance,
direction and lag, and the extents of replicates, each at three levels. They are learnt from with
an error added, which stands for the model's own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.inference.simulation import extended
from htsm.inference.simulation.design import Design
from htsm.inference.simulation.sums import hats, ones, sums

ERROR = 0.1  # of each feature, as a share of it
_LEVELS = 0.0, 0.7, 1.6  # of the score: all the exceedances, a half, and a fifth
_CLOSEST = 200
_EXTENTS = 0.02, 0.1, 0.25, 0.5, 0.9


def _together(own: Array, other: Array) -> list[Array]:
    return [ones(jnp.minimum(own, other) > level) for level in _LEVELS]


def of_partners(design: Design, partners: list[Array], waves: Array) -> Array:
    """Joint exceedances in one class of distance, from the scores of each slot's `partners`."""
    both = [_together(design.scores, other) for other in partners]
    weights = [ones(design.scores > 0), *extended.ends(design)]
    found = [sums(weights, [sum(x) for x in zip(*both, strict=True)]).ravel()]
    for wave in (*waves, *-waves):
        turned = sum((x[0].sum(1) * (1 + w)).sum() for x, w in zip(both, wave, strict=True))
        found.append(jnp.atleast_1d(turned))
    return jnp.concatenate(found)


def broad(design: Design, top: Array, table: Array, by_distance: Array) -> Array:
    """Square roots of counts. `table` is (replicates, sites and one empty column), the scores, and
    `by_distance` is from `of_partners`."""
    own, reporting = design.scores, jnp.maximum(ones(design.seen).sum(0), 1)
    found = [by_distance]
    for level in _LEVELS:
        extent = ones(table > level).sum(1) / reporting
        found.append(jnp.array([x.sum() for x in hats(extent, _EXTENTS, extent * reporting)]))
    if design.local is not None and design.local.clock is not None:
        for lag in extended.LAGS:
            later = table[jnp.minimum(top + lag, len(table) - 1), jnp.arange(len(own))[:, None]]
            found.append(
                sums([extended.closeness(design.local.clock, lag)[top]], _together(own, later))
            )
    return jnp.sqrt(jnp.maximum(jnp.concatenate([x.ravel() for x in found]), 0))


def closest(features: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The rows that are most like `own`, given that error and the noise of a count."""
    apart = (features - own) / np.hypot(ERROR / 2 * own, 1.0)
    return np.argsort((apart**2).sum(1), kind="stable")[:_CLOSEST]


def with_error(features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return features * np.exp(ERROR / 2 * rng.standard_normal(features.shape))
