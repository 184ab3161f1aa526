"""The scale R as a field, and the latent process X, with NumPy in and out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from htsm.dependence.correlation import Matern
from htsm.dependence.mixtures import radial_quadrature
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.mixtures.quantile_table import QuantileTable, hermite
from htsm.special import namespace

_radii = jax.jit(lambda mixture, key, shape: mixture.sample_radial(key, shape), static_argnums=2)
_rule = jax.jit(lambda mixture: radial_quadrature.whole_law(mixture.radial(), 300.0, 1024))


@dataclass(frozen=True, eq=False)
class Scale(ABC):
    """At any one place R has the law `mixture.radial()`, so X keeps the mixture's marginal law.

    A scale says how R varies between places and replicates.
    """

    mixture: ScaleMixture

    @abstractmethod
    def sample(self, coordinates: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """R in `count` replicates, as an array that broadcasts to (replicates, sites)."""

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Its law at one place: a fine increasing grid of values, and their probabilities."""
        values, weights = _rule(self.mixture)
        return np.asarray(values), np.asarray(weights)


@dataclass(frozen=True, eq=False)
class SharedScale(Scale):
    """The paper's: one R for the whole region, independent between replicates.

    It is drawn `block` at a time, so that any count reuses the compiled code.
    """

    block: int = 4096

    def sample(self, coordinates: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        seeds = rng.integers(2**62, size=-(-count // self.block))
        blocks = [_radii(self.mixture, jax.random.key(seed), (self.block, 1)) for seed in seeds]
        return namespace(seeds).concatenate(blocks)[:count]


_BLOCK = 4096  # arrays are padded to a multiple of it, so that compiled code is reused

_upper_table = jax.jit(lambda mixture: mixture.sampler_table())
_whole_table = jax.jit(lambda mixture: mixture.starting_table())
_table_log_sf = jax.jit(QuantileTable.log_sf)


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
    scale: Scale

    @cached_property
    def tau(self) -> Any:
        """A float, except in compiled code."""
        tau = self.mixture.tau
        return tau if isinstance(tau, jax.core.Tracer) else float(tau)

    @cached_property
    def _upper(self) -> QuantileTable:
        return _upper_table(self.mixture)

    @cached_property
    def _whole(self) -> QuantileTable:
        return _whole_table(self.mixture)

    def latent(self, radial: Any, z: np.ndarray, normals: Any) -> np.ndarray:
        """X, from R, the Gaussian field and the nugget's standard normals."""
        return radial * self.mixture.link(z) + self.tau * normals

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
        return float(self.isf(np.array([0.5]))[0])

    def isf(self, chance: np.ndarray) -> np.ndarray:
        """The value that X exceeds with this chance; infinite for 0 and 1."""
        log_odds = -special.logit(chance)
        result = np.array(log_odds)
        upper, lower = (chance > 0) & (chance <= 0.5), (chance > 0.5) & (chance < 1)
        result[upper] = _in_blocks(_table_quantile, self._upper, log_odds[upper])
        if lower.any():
            result[lower] = _in_blocks(_table_quantile, self._whole, log_odds[lower])
        return result
