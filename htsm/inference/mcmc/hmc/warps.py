"""How a trajectory moves the heights of the rank likelihood, keeping each station's in order.

All of them stretch and shift together, and each station's *level* shifts by itself. Neighbours
hold one another's level in place, so moves of one station at a time would take a hundred
iterations to tilt the levels across a region. The nugget and the smoothness wait on that.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from htsm.margins.censoring.peaks import Peaks
from htsm.model.coordinates.heights import Heights
from htsm.model.parameters import Parameters


def common(parameters: Parameters) -> int:
    """The heights' common stretch and, unless the model states their rate, their common shift."""
    return parameters.ranked * (2 - parameters.states_rate)


def has_levels(parameters: Parameters) -> bool:
    """Levels come with the common shift."""
    return common(parameters) == 2


def warped(
    parameters: Parameters, peaks: Peaks, heights: Heights, change: Array, levels: Array | None
) -> tuple[Heights, Array]:
    """The heights after these changes, and the log of the Jacobian.

    `change` is in the log of their spread about their mean threshold, and in that mean. Levels
    leave the mean alone and are in units of the heights' mean excess over their thresholds, which
    stretches with them. So all the changes commute, as the way back needs.
    """
    mean, log_stretch = partial(jnp.average, weights=peaks.ranked), change[0]
    shift = change[1:].sum()
    if levels is not None:
        excess = parameters.total(heights.exceedances.sum()) / peaks.ranked.sum()
        excess -= mean(heights.thresholds)
        shift += jnp.exp(log_stretch) * excess * (levels - mean(levels))
    stretched = peaks.ranked.sum() - len(change[1:])
    moved = heights.warped(peaks, mean(heights.thresholds), shift, log_stretch)
    return moved, stretched * log_stretch
