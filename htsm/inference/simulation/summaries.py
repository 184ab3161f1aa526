"""A record's summaries, from the ranks of each site's exceedances alone.

Each exceedance has the exponential score of its rank at its site. How far and how high whole
replicates reach tells of the scale R. How pairs of sites differ, within replicates of like
strength, tells of the Gaussian field and the nuggets. Classes overlap as hat functions do, so that
the summaries change smoothly with the parameters.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.inference.simulation.design import NEAREST, Design
from htsm.special import log

# The first summaries can be put into words: (what, if it is too low, if it is too high).
_RARER, _WEAKER = ("rarer", "more common"), ("weaker", "stronger")
NAMED = (
    ("widespread extremes, at over half of the stations, are", *_RARER),
    ("extremes at nearly all the stations at once are", *_RARER),
    ("extremes at a quarter to a half of the stations at once are", *_RARER),
    ("times with no extreme at any station are", *_RARER),
    ("the readings within widespread extremes are", "milder", "more severe"),
    ("the differences between stations within widespread extremes are", "smaller", "larger"),
    ("extremes at a station whose neighbours have none are", *_RARER),
    ("the dependence between close stations is", *_WEAKER),
    ("the dependence at middle distances is", *_WEAKER),
    ("the dependence between distant stations is", *_WEAKER),
)
_STRENGTHS = np.log([0.02, 0.06, 0.15, 0.3, 0.55, 0.9, 1.4, 2.1, 3.2])
_CONTEXTS = np.log([0.05, 0.25, 0.8, 2.0])
_LOCAL_CONTEXTS, _LAGS, _BY_COVARIATE = (0.05, 0.5, 1.3, 2.6), (1, 3), 8
_EXTENTS = 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0


class _Replicates(NamedTuple):
    """Of each: whether it has an exceedance; the share of stations with one; the mean, deviation
    and maximum of their scores; and the log of its total, with 1 added to each score."""

    active: Array
    extent: Array
    mean: Array
    spread: Array
    most: Array
    strength: Array


def _ones(condition: Array) -> Array:
    return condition.astype(jnp.float32)


def _hats(x: Array, knots: Any, weight: Array) -> list[Array]:
    """Shares of the weight that are linear between the knots."""
    ramps = [jnp.clip((x - a) / (b - a), 0, 1) for a, b in pairwise(np.float32(knots).ravel())]
    return [weight * (a - b) for a, b in pairwise([jnp.ones_like(x), *ramps, jnp.zeros_like(x)])]


def _sums(weights: Any, values: Sequence[Any]) -> Array:
    """(weights, values)."""
    a, b = (jnp.asarray(x).reshape(len(x), -1) for x in (weights, values))
    return jnp.matmul(a, b.T, precision="highest")


def _replicates(table: Array, reporting: Array) -> _Replicates:
    count = _ones(table > 0).sum(1)
    mean, square = (x.sum(1) / jnp.maximum(count, 1) for x in (table, table**2))
    extent, spread = count / jnp.maximum(reporting, 1), jnp.sqrt(jnp.maximum(square - mean**2, 0))
    strength = log(jnp.maximum(extent * (1 + mean), 1e-6))
    return _Replicates(_ones(count > 0), extent, mean, spread, table.max(1), strength)


def _of_pairs(own: Array, other: Array) -> list[Array]:
    """Whether both exceed, their difference if so, and the lower of the two."""
    both = _ones(other > 0)
    return [both, both * jnp.abs(other - own), jnp.minimum(other, own)]


def _of_neighbours(own: Array, others: list[Array]) -> list[Array]:
    """Lone and surrounded exceedances, and the residual from the neighbours' mean."""
    count, residual = sum(_ones(x > 0) for x in others), own - sum(others) / NEAREST
    rough, above = jnp.where(count >= NEAREST - 1, jnp.abs(residual), 0), jnp.maximum(residual, 0)
    counts = [_ones(jnp.equal(count, k)) for k in (0, NEAREST)]
    return [*counts, rough, rough**2, jnp.sqrt(rough), above, above**2]


def _named(each: _Replicates, lone: Array, lower: Array) -> Array:
    """In the order of `NAMED`. `lower` is by class of distance."""
    wide, middling = _ones(each.extent > 0.5), (each.extent > 0.25) & (each.extent <= 0.5)
    counts = [x.sum() for x in (wide, _ones(each.extent > 0.85), _ones(middling), 1 - each.active)]
    within = [(wide * x).sum() / (1 + counts[0]) for x in (each.mean, each.spread)]
    return jnp.stack([*counts, *within, lone, lower[:3].sum(), lower[3:6].sum(), lower[6:].sum()])


def _more_weights(design: Design, context: list[Array], around: list[Array]) -> list[Array]:
    """For an extended model: the highest exceedances, the neighbours' strength, and the sites at
    either end of each covariate."""
    if design.local is None:
        return []
    own, real = design.scores, _ones(design.scores > 0)
    high = [jnp.maximum(own - cut, 0) for cut in (1, 2.2)]
    found = [*high, *_hats(sum(around) / NEAREST, _LOCAL_CONTEXTS, real)[1:]]
    for values in design.local.covariates.values():
        standard = (values / values.std()).astype(jnp.float32)[:, None]
        for side in _hats(standard, (-1.8, 1.8), real):
            found += [side * x for x in (context[0] + context[1], *context[2:4], high[0])]
    return found


def _in_time(
    design: Design, top: Array, cells: Array, each: _Replicates, context: list[Array]
) -> list[Array]:
    """Each exceedance against later replicates, at its site and the nearest. Gaps count less."""
    assert design.local is not None
    (sites, replicates), own, clock = design.seen.shape, design.scores, design.local.clock
    found, table = [], cells.reshape(replicates, -1)
    for lag in _LAGS:
        elapsed = jnp.roll(clock, -lag) - clock
        close = jnp.where(elapsed > 0, jnp.minimum(lag / elapsed, 1), 0).astype(jnp.float32)
        later = jnp.minimum(top + lag, replicates - 1)
        weights = [close[top] * x for x in (*context[: len(_CONTEXTS)], own)]
        for others in (jnp.arange(sites), design.nearest[0]):
            found.append(_sums(weights, _of_pairs(own, table[later, others[:, None]])))
        whole = [each.active, jnp.sqrt(each.extent), each.extent * (1 + each.mean)]
        found.append(_sums([close * x for x in whole], [jnp.roll(x, -lag) for x in whole]))
    return found


def summarise(design: Design, top: Array) -> Array:
    """`top` is (sites, top): the replicates of each site's highest readings, from the top down."""
    (sites, replicates), own = design.seen.shape, design.scores
    real, start, size = own > 0, top * (sites + 1), replicates * (sites + 1)
    place = jnp.where(real, start + jnp.arange(sites, dtype=jnp.int32)[:, None], size)
    cells = jnp.zeros(size, jnp.float32).at[place].set(own, mode="drop")
    each = _replicates(cells.reshape(replicates, -1), _ones(design.seen).sum(0))
    active, extent, mean, spread, most, strength = each

    def at(others: Array) -> Array:
        """Other sites' scores, in the replicate of each exceedance."""
        return cells.at[start + others[:, None]].get(mode="promise_in_bounds")

    context = _hats(strength.at[top].get(mode="promise_in_bounds"), _CONTEXTS, _ones(real))
    context += [own * weight for weight in (context[0] + context[1], *context[2:])]
    around = list(map(at, design.nearest))
    more = _more_weights(design, context, around)

    weights = jnp.stack(context + more)

    def at_one_distance(pairs: tuple[Array, Array]) -> tuple[Array, Array]:
        """The sums in each context; and overall, turned by each wave of the direction."""
        slots, waves = pairs
        by_slot = list(zip(*(_of_pairs(own, at(slot)) for slot in slots), strict=True))
        turned = [[_turned(x, wave, real) for x in by_slot] for wave in waves]
        sums = _sums(weights, [sum(x) for x in by_slot])
        return sums, jnp.array(turned, jnp.float32).reshape(-1, len(by_slot))

    pairs, turned = jax.lax.map(at_one_distance, (design.partners, design.bearings.swapaxes(0, 1)))
    near = _sums(weights, _of_neighbours(own, around))
    added = [] if design.local is None else [pairs[:, len(context) :], near[len(context) :]]
    pairs, near = pairs[:, : len(context)], near[: len(context)]
    if design.local is not None and design.local.covariates:
        added.append(_sums(more[-_BY_COVARIATE * len(design.local.covariates) :], [real, own]))
    if design.local is not None and design.local.clock is not None:
        added += _in_time(design, top, cells, each, context)
    overall = pairs[:, : len(_CONTEXTS)].sum(1)
    whole = [active, extent, spread, most, jnp.sqrt(1 - extent + 1e-6) * mean, spread**2]
    positive = [
        _named(each, near[: len(_CONTEXTS), 0].sum(), overall[:, -1]),
        _sums(_hats(strength, _STRENGTHS, active), whole),
        _sums(_hats(extent, _EXTENTS, active), [active, mean, spread]),
        near,
        pairs,
        *added,
    ]
    found = [*(jnp.sqrt(jnp.maximum(x, 0)) for x in positive), turned / (1 + overall[:, None])]
    return jnp.concatenate([x.ravel() for x in found])


def _turned(slots: Sequence[Array], wave: Array, real: Array) -> Array:
    return (real * sum(x * w[:, None] for x, w in zip(slots, wave, strict=True))).sum()
