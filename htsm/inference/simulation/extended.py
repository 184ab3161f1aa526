"""The further summaries that tell of a reach, of a delta that varies, and of persistence.

`table` is (replicates, sites and one empty column), the scores. `contexts` are each exceedance's
shares in the classes of its replicate's strength.
"""

import jax.numpy as jnp
from jax import Array

from htsm.inference.simulation.design import Design
from htsm.inference.simulation.sums import hats, of_pairs, ones, sums

LAGS = 1, 3
_NEIGHBOURS_MEANS = 0.05, 0.5, 1.3, 2.6


def ends(design: Design) -> list[Array]:
    """(sites, top): each exceedance's share in the low and the high end of each covariate."""
    columns = design.local.covariates.values() if design.local else ()
    standard = [(x / x.std()).astype(jnp.float32)[:, None] for x in columns]
    return [end for x in standard for end in hats(x, (-1.8, 1.8), ones(design.scores > 0))]


def weights(design: Design, contexts: list[Array], around: list[Array]) -> list[Array]:
    """For the sums over pairs: the highest exceedances; classes of the neighbours' strength, which
    a local R sets; and those of the replicate's, at each end of a covariate."""
    if design.local is None:
        return []
    own = design.scores
    high = [jnp.maximum(own - cut, 0) for cut in (1, 2.2)]
    found = [*high, *hats(jnp.mean(jnp.stack(around), 0), _NEIGHBOURS_MEANS, ones(own > 0))[1:]]
    classes = contexts[0] + contexts[1], *contexts[2:], high[0]
    return found + [end * x for end in ends(design) for x in classes]


def closeness(clock: Array, lag: int) -> Array:
    """Of each replicate to the one so many rows on. It falls from 1 across a gap."""
    elapsed = jnp.roll(clock, -lag) - clock
    return jnp.where(elapsed > 0, jnp.minimum(lag / elapsed, 1), 0).astype(jnp.float32)


def in_time(design: Design, top: Array, table: Array, contexts: list[Array]) -> list[Array]:
    """Each exceedance against later replicates, at its site and the nearest; and whole ones."""
    if design.local is None or design.local.clock is None:
        return []
    (sites, replicates), own, found = design.seen.shape, design.scores, []
    extent = ones(table > 0).mean(1)
    whole = [ones(extent > 0), jnp.sqrt(extent), extent + table.mean(1)]
    for lag in LAGS:
        close, later = closeness(design.local.clock, lag), jnp.minimum(top + lag, replicates - 1)
        shares = [close[top] * x for x in (*contexts, own)]
        for others in (jnp.arange(sites), design.nearest[0]):
            found.append(sums(shares, of_pairs(own, table[later, others[:, None]])))
        found.append(sums([close * x for x in whole], [jnp.roll(x, -lag) for x in whole]))
    return found
