"""One device's share of the replicates.

Replicates are independent given the global parameters, so a sampler that holds only some of
them needs nothing from the others but sums.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.distributions.generalized_pareto import GeneralizedPareto
from htsm.margins.peaks import MISSING, Exceedances, Peaks, padded_length
from htsm.model.parameters import Evaluation, Parameters

AXIS = "replicates"


class Shard(NamedTuple):
    """`rows` are its replicates. Shards are made equal with empty ones, which add nothing."""

    rows: Any
    kind: Any
    exceedances: Exceedances


def split(peaks: Peaks, count: int) -> list[Shard]:
    replicates, found = len(peaks.kind), peaks.exceedances
    size = -(-replicates // count)
    owner = np.where(found.valid, found.replicate // size, -1)
    length = padded_length(max(int(np.bincount(owner[found.valid]).max()), 1))
    shards = []
    for index in range(count):
        wanted = index * size + np.arange(size)
        rows = np.minimum(wanted, replicates - 1)
        kind = np.where((wanted < replicates)[:, None], peaks.kind[rows], MISSING).astype(np.int8)
        # Padding is a reading at the threshold of the first cell, which any margin allows.
        level = np.broadcast_to(peaks.threshold, peaks.kind.shape)[rows[0], 0]
        tail = np.log1p(-peaks.prob_below[0])
        fillers = Exceedances(0, 0, False, level, level, tail, tail)
        own = found._replace(replicate=found.replicate - index * size)
        extra = length - np.sum(owner == index)
        cells = (
            None if x is None else np.pad(x[owner == index], (0, extra), constant_values=filler)
            for x, filler in zip(own, fillers, strict=True)
        )
        shards.append(Shard(rows, kind, Exceedances(*cells)))
    return shards


class SharedParameters(Parameters):
    """For use inside `shard_map`. The model sees all the data, as it may centre its covariates;
    its parts are then cut to the shard, and its prior divided among the shards."""

    def __init__(self, model: Callable[..., Any], peaks: Peaks, shard: Shard) -> None:
        super().__init__(model, (peaks,))
        self._shard, self.shares = shard, jax.lax.axis_size(AXIS)

    def total(self, values: Any) -> Any:
        return jax.lax.psum(values, AXIS)

    def share_index(self) -> Any:
        return jax.lax.axis_index(AXIS)

    def gathered(self, values: Array) -> Array:
        return jax.lax.all_gather(values, AXIS, tiled=True)[: len(self.args[0].kind)]

    def __call__(self, vector: Array) -> Evaluation:
        log_prior, parts, values = self.whole(vector)
        rows, kind, exceedances = self._shard

        def cut(value: Any) -> Any:
            return value[rows] if jnp.ndim(value) == 2 and len(value) > 1 else value

        threshold, margin = cut(parts.peaks.threshold), parts.margin
        peaks = dataclasses.replace(
            parts.peaks, kind=kind, threshold=threshold, exceedances=exceedances
        )
        if margin is not None:
            tail = cut(margin.scale), cut(margin.concentration)
            margin = GeneralizedPareto(threshold, *tail, validate_args=False)
        parts = parts._replace(peaks=peaks, margin=margin)
        return Evaluation(log_prior / self.shares, parts, values)
