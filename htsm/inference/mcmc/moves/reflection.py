"""Overrelaxation of a few parameters whose conditional law is nearly normal.

Where latent variables hold a parameter far more tightly than its posterior does, the chain creeps.
A reflection in the conditional mean goes twice as far, in square, as even an exact draw would.

The mean is that of a quadratic through the log density at a few points. The way back must find the
same one, so the points lie around an auxiliary variable: a normal draw around the start, whose
density tethers the parameters loosely.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.inference import noise
from htsm.inference.mcmc import quadratics
from htsm.inference.mcmc.moves.metropolis import Walk, acceptance, choose, gain

_TETHER = 2.5  # in conditional standard deviations: 1, and so many more if all are accepted
_NODES = 0.6  # their spacing, in the tether's standard deviations
_CLIMBING, _STRIDE = 20, 0.7  # iterations of warm-up, and the longest step in them


def _fitted(values: Array, size: int) -> tuple[Array, Array, Array]:
    """The gradient at the centre, and the curvature's eigenvalues and axes."""
    coefficients = quadratics.nodes(size, _NODES)[1] @ (values - values[0])
    place = np.zeros((size + 1, size + 1), int)
    place[np.triu_indices(size + 1)] = np.arange(len(values))
    form = coefficients[np.maximum(place, place.T)] * (1 + np.eye(size + 1))
    sizes, axes = jnp.linalg.eigh(jnp.nan_to_num(-form[1:, 1:]), symmetrize_input=False)
    return form[0, 1:], jnp.where(jnp.isfinite(values.sum()), jnp.abs(sizes), jnp.inf), axes


def reflect(
    seed: Array,
    log_density: Callable[[Array], tuple[Array, Any]],
    vector: Array,
    current: tuple[Array, Any],
    tether: Walk,
    block: Any,
    adapting: Array,
) -> tuple[Array, Any, Walk]:
    """One step on `vector[block]`; returns it with the density's by-product, as `walk` does.

    A reflection cannot climb, so warm-up begins with steps towards the mean instead.
    """
    size, root, climbing = len(block), tether.factor, adapting & (tether.count < _CLIMBING)
    centre_seed, accept_seed = noise.split(seed)
    start = noise.normal(centre_seed, (size,))  # from the centre, in the tether's deviations
    nodes, (chance, share) = quadratics.nodes(size, _NODES)[0], noise.uniform(accept_seed, (2,))

    def visit(index: Array, carry: Any) -> Any:
        """The nodes, and then the proposal, so that the density is compiled once."""
        gradient, sizes, axes = _fitted(carry[0][:-1], size)
        step = axes @ (gradient @ axes / (sizes + ~climbing)) - start
        shortened = jnp.minimum(1.0, share * _STRIDE / jnp.abs(root @ step).max())
        end = start + step * jnp.where(climbing, shortened, 2.0)
        moved = vector.at[block].add(root @ (jnp.vstack([nodes, end])[index] - start))
        density, extra = log_density(moved)
        return carry[0].at[index].set(density), (moved, extra), end, sizes, axes

    blank = jnp.zeros(len(nodes) + 1), (vector, current[1]), start, start, root
    values, found, end, sizes, axes = jax.lax.fori_loop(0, len(nodes) + 1, visit, blank)
    rate = acceptance(values[-1] - current[0] + ~climbing * 0.5 * (start @ start - end @ end))
    vector, extra = choose(chance < rate, found, (vector, current[1]))

    sizes /= (1 + _TETHER * tether.rate) ** 2
    change = jnp.clip(sizes, 0.25, 10.0) ** (-0.15 * adapting * gain(tether.count))
    factor = jnp.where(adapting, root @ (axes * change) @ axes.T, root)
    return vector, extra, Walk(factor, tether.count + 1, tether.rate + 0.05 * (rate - tether.rate))
