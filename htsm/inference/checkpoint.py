"""Saving a run as it goes, and taking it up again. A checkpoint is a fit file."""

import dataclasses
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from htsm.errors import InputError, warn
from htsm.inference import storage
from htsm.inference.chains import Chains
from htsm.inference.placement import OneDevice
from htsm.margins.peaks import Peaks

_SECONDS = 15.0
_SHARE = 0.04  # of the run's time that writing may take
_ANEW = "Resume with what it was started with, or leave out resume and choose another output."


def beside(output: Path) -> Path:
    """A checkpoint has its own name, so that an earlier fit survives until the new one is whole."""
    return output.with_name(f"{output.name}.checkpoint")


def _named(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {re.sub(r"\W+", ".", jax.tree_util.keystr(path)).strip("."): x for path, x in leaves}


def groups_of(chains: Chains, peaks: Peaks, record: dict[str, Any]) -> storage.Groups:
    draws, fields = chains.draws, chains.fields
    record = record | {
        "settings": dataclasses.asdict(chains.settings) | {"max_minutes": None},
        "iterations": chains.iterations,
        "thinning": draws.stride,
        "field_thinning": fields.stride,
    }
    field_draws = np.arange(1, fields.kept + 1) * fields.stride // draws.stride - 1
    states = map(chains.placement.to_host, chains.states)
    state = _named(jax.tree.map(lambda *leaves: np.stack(leaves), *states))
    return storage.to_groups(peaks, record, draws.arrays, fields.arrays, field_draws, state)


def restore(chains: Chains, groups: storage.Groups) -> None:
    record, saved = storage.record_of(groups), groups["sampler_state"]
    structure = jax.tree.structure(chains.states[0])
    named = _named(chains.states[0]).items()
    for chain in range(len(chains.states)):
        leaves = [
            saved[k].values[chain] if x.size else np.zeros(x.shape, x.dtype) for k, x in named
        ]
        chains.states[chain] = chains.placement.from_host(jax.tree.unflatten(structure, leaves))
    chains.iterations = record["iterations"]
    chains.draws.stride, chains.fields.stride = record["thinning"], record["field_thinning"]
    blank = chains.draws.arrays
    chains.draws.restore({g: {k: groups[g][k].values for k in blank[g]} for g in blank})
    chains.fields.restore({name: groups["latent"][name].values for name in chains.fields.arrays})


def check_same_data(saved: Peaks, given: Peaks) -> None:
    old, new = saved.network, given.network
    assert old is not None and new is not None
    if old.station_ids != new.station_ids:
        changed = "stations"
    elif list(map(str, old.times)) != list(map(str, new.times)):
        changed = "times"
    elif not np.array_equal(old.values, new.values, equal_nan=True):
        changed = "readings"
    elif _named(saved).keys() != _named(given).keys() or not all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0)
        for a, b in zip(jax.tree.leaves(saved), jax.tree.leaves(given), strict=True)
    ):
        changed = "thresholds, margins, coordinates, neighbours or covariates"
    else:
        return
    raise InputError(f"The data have changed since the saved run: its {changed} differ. {_ANEW}")


def check_same_settings(saved: dict[str, Any], **given: Any) -> None:
    for name, value in given.items():
        if value != saved[name]:
            raise InputError(f"The saved run has {name} {saved[name]!r}, not {value!r}. {_ANEW}")


class Writer:
    """Writes a checkpoint every 15 seconds, or less often where that would slow the run."""

    def __init__(self, path: Path, groups: Callable[[], storage.Groups], where: OneDevice) -> None:
        self._path, self._groups, self._placement = path, groups, where
        self._due = time.monotonic()
        self._first, self._warned = True, False

    def __call__(self) -> None:
        began = time.monotonic()
        if not self._placement.agree(self._placement.leads and began >= self._due)[0]:
            return
        groups = self._groups()
        try:
            if self._placement.leads:
                storage.write(groups, self._path)
        except InputError as error:
            if not self._warned:
                warn(f"{error} Sampling goes on.")
            self._warned = True
        # The first write also resamples the margins, which later ones need not.
        cost, self._first = 0 if self._first else time.monotonic() - began, False
        self._due = time.monotonic() + max(_SECONDS, cost / _SHARE)
