"""A record's summaries, from the ranks of each site's exceedances alone.

Each exceedance has the exponential score of its rank at its site. How far and how high whole
replicates reach tells of the scale R. How pairs of sites differ, within replicates of like
strength, tells of the Gaussian field and the nuggets. Classes overlap as hat functions do, so that
the summaries change smoothly with the parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.inference.simulation import extended
from htsm.inference.simulation.broad import broad, of_partners
from htsm.inference.simulation.design import NEAREST, Design
from htsm.inference.simulation.sums import hats, of_pairs, ones, sums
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


def _replicates(table: Array, reporting: Array) -> _Replicates:
    count = ones(table > 0).sum(1)
    extent, mean = count / jnp.maximum(reporting, 1), table.sum(1) / jnp.maximum(count, 1)
    squares = jnp.where(table > 0, table - mean[:, None], 0) ** 2
    spread = jnp.sqrt(squares.sum(1) / jnp.maximum(count, 1))
    strength = log(jnp.maximum(extent * (1 + mean), 1e-6))
    return _Replicates(ones(count > 0), extent, mean, spread, table.max(1), strength)


def _of_neighbours(own: Array, others: list[Array]) -> list[Array]:
    """Lone and surrounded exceedances, and the residual from the neighbours' mean."""
    count, residual = sum(ones(x > 0) for x in others), own - sum(others) / NEAREST
    rough, above = jnp.where(count >= NEAREST - 1, jnp.abs(residual), 0), jnp.maximum(residual, 0)
    counts = [ones(jnp.equal(count, k)) for k in (0, NEAREST)]
    return [*counts, rough, rough**2, jnp.sqrt(rough), above, above**2]


def _named(each: _Replicates, lone: Array, lower: Array) -> Array:
    """In the order of `NAMED`. `lower` is by class of distance."""
    wide, middling = ones(each.extent > 0.5), (each.extent > 0.25) & (each.extent <= 0.5)
    counts = [x.sum() for x in (wide, ones(each.extent > 0.85), ones(middling), 1 - each.active)]
    within = [(wide * x).sum() / (1 + counts[0]) for x in (each.mean, each.spread)]
    return jnp.stack([*counts, *within, lone, lower[:3].sum(), lower[3:6].sum(), lower[6:].sum()])


def summarise(design: Design, top: Array) -> tuple[Array, Array]:
    """The fine summaries, and the `broad` ones.

    `top` is (sites, top): the replicates of each site's highest readings, from the top down.
    """
    (sites, replicates), own = design.seen.shape, design.scores
    real, start, size = own > 0, top * (sites + 1), replicates * (sites + 1)
    place = jnp.where(real, start + jnp.arange(sites, dtype=jnp.int32)[:, None], size)
    cells = jnp.zeros(size, jnp.float32).at[place].set(own, mode="drop")
    each = _replicates(cells.reshape(replicates, -1), ones(design.seen).sum(0))
    active, extent, mean, spread, most, strength = each

    def at(others: Array) -> Array:
        """Other sites' scores, in the replicate of each exceedance."""
        return cells.at[start + others[:, None]].get(mode="promise_in_bounds")

    context = hats(strength.at[top].get(mode="promise_in_bounds"), _CONTEXTS, ones(real))
    context += [own * weight for weight in (context[0] + context[1], *context[2:])]
    around = list(map(at, design.nearest))
    local = extended.weights(design, context[: len(_CONTEXTS)], around)
    weights = jnp.stack(context + local)

    def at_one_distance(pairs: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """The sums in each context; overall, turned by each wave of the direction; and broadly."""
        slots, waves = pairs
        partners = list(map(at, slots))
        by_slot = list(zip(*(of_pairs(own, other) for other in partners), strict=True))
        turned = [[_turned(x, wave, real) for x in by_slot] for wave in waves]
        totals = sums(weights, [sum(x) for x in by_slot])
        by_wave = jnp.array(turned, jnp.float32).reshape(-1, len(by_slot))
        return totals, by_wave, of_partners(design, partners, waves)

    classes = design.partners, design.bearings.swapaxes(0, 1)
    pairs, turned, joint = jax.lax.map(at_one_distance, classes)
    near = sums(weights, _of_neighbours(own, around))
    table = cells.reshape(replicates, -1)
    added = [pairs[:, len(context) :], near[len(context) :]]
    added += [sums(local, [real, own])] if local else []
    added += extended.in_time(design, top, table, context[: len(_CONTEXTS)])
    pairs, near = pairs[:, : len(context)], near[: len(context)]
    overall = pairs[:, : len(_CONTEXTS)].sum(1)
    whole = [active, extent, spread, most, jnp.sqrt(1 - extent + 1e-6) * mean, spread**2]
    positive = [
        _named(each, near[: len(_CONTEXTS), 0].sum(), overall[:, -1]),
        sums(hats(strength, _STRENGTHS, active), whole),
        sums(hats(extent, _EXTENTS, active), [active, mean, spread]),
        near,
        pairs,
        *added,
    ]
    found = [*(jnp.sqrt(jnp.maximum(x, 0)) for x in positive), turned / (1 + overall[:, None])]
    return jnp.concatenate([x.ravel() for x in found]), broad(design, top, table, joint)


def broad_count(design: Design) -> int:
    return jax.eval_shape(summarise, design, np.zeros(design.scores.shape, np.int32))[1].size


def _turned(slots: Sequence[Array], wave: Array, real: Array) -> Array:
    return (real * sum(x * w[:, None] for x, w in zip(slots, wave, strict=True))).sum()
