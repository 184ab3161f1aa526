"""The latent process X under one posterior draw, with NumPy in and out."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from scipy import special

from htsm.distributions import radial_quadrature
from htsm.distributions.mixture import Link, ScaleMixture
from htsm.distributions.quantile_table import QuantileTable, hermite
from htsm.spatial.matern import Matern

if TYPE_CHECKING:
    from htsm.inference.posterior import Draws

_BLOCK = 4096  # arrays are padded to a multiple of it, so that compiled code is reused

_upper_table = jax.jit(lambda mixture: mixture.sampler_table())
_whole_table = jax.jit(lambda mixture: mixture.starting_table())
_table_log_sf = jax.jit(QuantileTable.log_sf)
_radial_rule = jax.jit(lambda mixture: radial_quadrature.whole_law(mixture.radial(), 300.0, 1024))
_radii = jax.jit(lambda mixture, seed: mixture.sample_radial(jax.random.key(seed), (_BLOCK,)))


@jax.jit
def _table_quantile(table: QuantileTable, log_odds: Array) -> Array:
    height, _ = hermite(table.log_odds, table.height, table.slope, log_odds)
    return jax.numpy.sinh(height) * table.scale + table.centre


def _in_blocks(function: "jax.stages.Wrapped", table: QuantileTable, at: np.ndarray) -> np.ndarray:
    blocks = np.resize(at, (-(-at.size // _BLOCK), _BLOCK))
    results = [function(table, block) for block in blocks]
    return np.concatenate([np.empty(0), *results])[: at.size]


@dataclass(frozen=True, eq=False)
class Process:
    mixture: ScaleMixture
    correlation: Matern

    @cached_property
    def tau(self) -> float:
        return float(self.mixture.tau)

    @cached_property
    def _upper(self) -> QuantileTable:
        return _upper_table(self.mixture)

    @cached_property
    def _whole(self) -> QuantileTable:
        return _whole_table(self.mixture)

    @cached_property
    def radial_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """A fine increasing grid of radii, and their probabilities."""
        radius, weights = _radial_rule(self.mixture)
        return np.asarray(radius), np.asarray(weights)

    def link(self, z: np.ndarray) -> np.ndarray:
        return z if self.mixture.link is Link.IDENTITY else 1 / special.ndtr(-z)

    def radii(self, count: int, rng: np.random.Generator) -> np.ndarray:
        seeds = rng.integers(2**62, size=-(-count // _BLOCK))
        return np.concatenate([_radii(self.mixture, seed) for seed in seeds])[:count]

    def noisy(self, radius: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """X, from radii (replicates,) and the Gaussian field (replicates, sites)."""
        return radius[:, None] * self.link(z) + self.tau * rng.standard_normal(z.shape)

    def log_sf(self, x: np.ndarray) -> np.ndarray:
        """log P(X > x), as accurate as the sampler's table above the median and coarser below."""
        low = x < self._median
        result = np.empty(x.shape)
        result[~low] = _in_blocks(_table_log_sf, self._upper, x[~low])
        if low.any():
            result[low] = _in_blocks(_table_log_sf, self._whole, x[low])
        return result

    @cached_property
    def _median(self) -> float:
        return float(self.level(np.array([0.5]))[0])

    def level(self, chance: np.ndarray) -> np.ndarray:
        """The value that X exceeds with this chance; infinite for 0 and 1."""
        log_odds = -special.logit(chance)
        result = np.array(log_odds)
        upper, lower = (chance > 0) & (chance <= 0.5), (chance > 0.5) & (chance < 1)
        result[upper] = _in_blocks(_table_quantile, self._upper, log_odds[upper])
        if lower.any():
            result[lower] = _in_blocks(_table_quantile, self._whole, log_odds[lower])
        return result


def processes(draws: "Draws") -> list[Process]:
    """One for each draw."""
    count = len(draws.index)
    leaves, structure = jax.tree.flatten((draws.mixture.parameters, draws.correlation))
    columns = [np.broadcast_to(np.asarray(leaf, float), (count,)) for leaf in leaves]
    parts = (jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True))
    return [Process(draws.mixture.from_parameters(mixture), matern) for mixture, matern in parts]
