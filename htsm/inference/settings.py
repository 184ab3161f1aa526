"""How long, and with which sampler, a fit runs; and whether the machine can hold it."""

import numbers
import os
from dataclasses import dataclass
from typing import Any

import psutil

from htsm.errors import InputError
from htsm.inference.draws import MOST_FIELDS

WARMUP = {"rw": 300, "walk": 2000, "paper": 5000, "nuts": 500}
MOST_SITES = 50_000
MOST_CELLS = 50_000_000


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{name} is {value!r}. Give a positive number.")
    return float(value)


@dataclass(frozen=True)
class Settings:
    """`draws` is None when the run goes on until it converges, and `devices` 0 when not sharded."""

    kernel: str
    chains: int
    warmup: int
    seed: int
    draws: int | None
    min_ess: float
    max_minutes: float | None
    devices: int = 0

    @classmethod
    def checked(
        cls, kernel: Any, chains: Any, warmup: Any, seed: Any, draws: Any, ess: Any, minutes: Any
    ) -> "Settings":
        if not isinstance(kernel, str) or kernel not in WARMUP:
            raise InputError(f"There is no kernel {kernel!r}. Choose from: {', '.join(WARMUP)}.")
        return cls(
            kernel,
            min(max(cores(), 2), 8) if chains is None else _whole("chains", chains, 1),
            WARMUP[kernel] if warmup is None else _whole("warmup", warmup, 0),
            _whole("seed", seed, 0),
            None if draws is None else _whole("draws", draws, 1),
            _positive("min_ess", ess),
            None if minutes is None else _positive("max_minutes", minutes),
        )

    def minutes_for(self, cells: int) -> float:
        """The time limit. Unless one was given, it grows with the data, as an iteration does."""
        if self.max_minutes is not None:
            return self.max_minutes
        return max(60.0, cells / 1000) if self.draws is None else float("inf")


def memory_needed(replicates: int, sites: int, chains: int, neighbours: int = 0) -> float:
    """Bytes: the compiler, each chain's working arrays, and the kept fields with their copies."""
    cells = replicates * sites
    pairs = sites * (neighbours + 1) ** 2 / 2 if neighbours else sites**2
    return 1.1e9 + chains * 8 * (120 * cells + 16 * pairs) + 3 * 4 * MOST_FIELDS * cells


def check_size(replicates: int, sites: int, chains: int, neighbours: int = 0) -> None:
    remedy = "Take block maxima, or choose a season, a period or fewer stations"
    if sites < 2:
        raise InputError("Spatial dependence needs at least two stations. Add more.")
    if sites > MOST_SITES or replicates * sites > MOST_CELLS:
        raise InputError(
            f"{sites:,} sites by {replicates:,} replicates is past htsm's limit of "
            f"{MOST_SITES:,} sites and {MOST_CELLS:,} cells. {remedy}."
        )
    needed, present = (
        memory_needed(replicates, sites, chains, neighbours),
        psutil.virtual_memory().total,
    )
    if needed > present:
        raise InputError(
            f"This fit needs about {needed / 1e9:.1f} GB, and the machine has "
            f"{present / 1e9:.1f} GB. {remedy}, run fewer chains, or use 20 neighbours."
        )
