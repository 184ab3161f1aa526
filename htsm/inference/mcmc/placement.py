"""Where a run's arrays live: on one device, or spread by replicate over many.

Replicates are independent given the global parameters, so a device that holds only some of them
needs nothing from the others but sums, and under the rank likelihood the extremes of each rank.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from htsm.errors import InputError
from htsm.inference.settings import cores
from htsm.margins.censoring.peaks import MISSING, Exceedances, Peaks, in_time, padded_length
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
        fillers = Exceedances(0, 0, False, level, level, tail, tail, 1)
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

    def largest(self, values: Array) -> Array:
        return jax.lax.pmax(values, AXIS)

    def share_index(self) -> Any:
        return jax.lax.axis_index(AXIS)

    def gathered(self, values: Array) -> Array:
        return jax.lax.all_gather(values, AXIS, tiled=True)[: len(self.args[0].kind)]

    def __call__(self, vector: Array) -> Evaluation:
        log_prior, parts, values = self.whole(vector)
        rows, kind, exceedances = self._shard

        def cut(value: Any) -> Any:
            return value[rows] if in_time(value) else value

        threshold, margin = parts.peaks.threshold, parts.margin
        peaks = dataclasses.replace(
            parts.peaks, kind=kind, threshold=cut(threshold), exceedances=exceedances
        )
        parts = parts._replace(peaks=peaks, margin=margin and margin.mapped(cut, threshold))
        return Evaluation(log_prior / self.shares, parts, values)


Function = Callable[..., Any]


class OneDevice:
    """Chains run side by side on threads."""

    leads = True

    @property
    def threads(self) -> int:
        return cores()

    def data(self, peaks: Peaks) -> Any:
        return jax.device_put(peaks)

    def parameters(self, model: Function, data: Any) -> Parameters:
        return Parameters(model, (data,))

    def jit(self, function: Function, own_in: tuple[bool, ...], own_out: tuple[bool, ...]) -> Any:
        """The flags mark the arguments and results of which each device has its own."""
        return jax.jit(function)

    def to_host(self, state: Any) -> Any:
        return jax.device_get(state)

    def from_host(self, state: Any) -> Any:
        return state

    def agree(self, *wishes: int) -> list[int]:
        """The largest of each number over the processes, which must all decide alike."""
        return list(wishes)


class Sharded(OneDevice):
    """Chains take turns on all the devices. A device's own arrays are stacked on a first axis."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self._mesh = Mesh(np.array(devices), (AXIS,))
        self._own = NamedSharding(self._mesh, PartitionSpec(AXIS))
        self._common = NamedSharding(self._mesh, PartitionSpec())
        self.leads = jax.process_index() == 0
        # The first exchange waits only 30 seconds, and processes may differ by more in compiling.
        self.to_host(self.from_host(np.zeros(len(devices))))

    @property
    def threads(self) -> int:
        return 1

    def data(self, peaks: Peaks) -> Any:
        each = [(peaks, shard) for shard in split(peaks, self._mesh.size)]

        def placed(*leaves: Any) -> jax.Array:
            shape = len(leaves), *np.shape(leaves[0])

            def part(index: Any) -> np.ndarray:
                return np.stack(leaves[index[0]])

            return jax.make_array_from_callback(shape, self._own, part)

        return jax.tree.map(placed, *each)

    def parameters(self, model: Function, data: Any) -> Parameters:
        return SharedParameters(model, *data)

    def jit(self, function: Function, own_in: tuple[bool, ...], own_out: tuple[bool, ...]) -> Any:
        def where_own(change: Function, trees: Any, flags: tuple[bool, ...]) -> Any:
            pairs = zip(trees, flags, strict=True)
            return tuple(jax.tree.map(change, tree) if own else tree for tree, own in pairs)

        def on_device(*arguments: Any) -> Any:
            results = function(*where_own(lambda a: a[0], arguments, own_in))
            return where_own(lambda a: a[None], results, own_out)

        ins, outs = (
            tuple(self._own if own else self._common for own in f) for f in (own_in, own_out)
        )
        in_specs, out_specs = (tuple(s.spec for s in shardings) for shardings in (ins, outs))
        mapped = jax.shard_map(
            on_device, mesh=self._mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )
        return jax.jit(mapped, in_shardings=ins, out_shardings=outs)

    def to_host(self, state: Any) -> Any:
        return jax.device_get(jax.jit(_itself, out_shardings=self._common)(state))

    def from_host(self, state: Any) -> Any:
        def placed(leaf: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(leaf.shape, self._own, leaf.__getitem__)

        return jax.tree.map(placed, state)

    def agree(self, *wishes: int) -> list[int]:
        return multihost_utils.process_allgather(np.array(wishes, int)).max(axis=0).tolist()


def _itself(state: Any) -> Any:
    return state


ONE_DEVICE = OneDevice()


def placement_on(
    devices: Sequence[Any] | None, kernel: str, shares: bool, replicates: int
) -> OneDevice:
    if devices is None:
        return ONE_DEVICE
    if not isinstance(devices, Sequence) or {type(d) for d in devices} != {jax.Device}:
        raise InputError(f"devices is {devices!r}. Give a list of devices, such as jax.devices().")
    if not shares:
        raise InputError(f"The kernel {kernel!r} runs on one device. Use the default.")
    if len(devices) > replicates:
        raise InputError(f"{replicates} replicates cannot fill {len(devices)} devices. Use fewer.")
    return Sharded(devices)
