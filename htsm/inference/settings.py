"""How long, and with which sampler, a fit runs; and whether the machine can hold it."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

import loky

from htsm import memory
from htsm.errors import InputError, whole


class Choice(NamedTuple):
    """A value of `kernel`: its engine, what that runs, and its warm-up.

    The first two are import paths, so that the command line can list them without loading JAX.
    """

    engine: str
    method: str | None
    warmup: int


DEFAULT_KERNEL, SIMULATION = "rw", "simulation"
MIN_ESS = 400
_CHAINS = "htsm.inference.mcmc.chains:Chains"
KERNELS = {
    "rw": Choice(_CHAINS, "htsm.inference.mcmc.kernels:DEFAULT", 300),
    "walk": Choice(_CHAINS, "htsm.inference.mcmc.kernels:WITHOUT_GRADIENTS", 2000),
    "paper": Choice(_CHAINS, "htsm.inference.mcmc.paper:PAPER", 5000),
    "nuts": Choice(_CHAINS, "htsm.inference.mcmc.nuts:NO_U_TURN", 500),
    SIMULATION: Choice("htsm.inference.simulation.engine:Simulations", None, 0),
}
MOST_DRAWS = 20_000  # for each chain; past it, every other draw is dropped
MOST_FIELDS = 140  # over all chains; likewise
MOST_SITES = 50_000
MOST_CELLS = 50_000_000


def cores() -> int:
    """Those that this process may use, within any CPU quota of its container."""
    return loky.cpu_count()


def _positive(name: str, value: object) -> float:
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

    def minutes_for(self, cells: int) -> float:
        """The time limit. Unless one was given, it grows with the data, as an iteration does."""
        if self.max_minutes is not None:
            return self.max_minutes
        open_ended = self.draws is None or self.kernel == SIMULATION
        return max(60.0, cells / 1000) if open_ended else float("inf")


class Sampling(NamedTuple):
    """The options of `fit` for its run, as they were given. None leaves one to its default."""

    kernel: str | None = None
    chains: int | None = None
    warmup: int | None = None
    seed: int = 0
    draws: int | None = None
    min_ess: float = MIN_ESS
    max_minutes: float | None = None

    @property
    def of_chains(self) -> bool:
        """Whether any was given that asks for chains."""
        return (self.chains, self.warmup, self.draws, self.min_ess) != (None, None, None, MIN_ESS)

    def settings(self, simulated: bool = False) -> Settings:
        """Checked and completed. Unless one was named, `simulated` decides the kernel."""
        kernel, chains, warmup, seed, draws, min_ess, minutes = self
        if kernel is None:
            kernel = SIMULATION if simulated else DEFAULT_KERNEL
        if not isinstance(kernel, str) or kernel not in KERNELS:
            raise InputError(f"There is no kernel {kernel!r}. Choose from: {', '.join(KERNELS)}.")
        if kernel == SIMULATION:
            for name, usual in {"chains": 1, "warmup": 0, "min_ess": MIN_ESS}.items():
                if getattr(self, name) not in (None, usual):
                    raise InputError(
                        f"The simulation kernel runs no chains, so {name} has no meaning for it. "
                        "Leave that out."
                    )
            chains = 1
        return Settings(
            kernel,
            min(max(cores(), 2), 8) if chains is None else whole("chains", chains, 1),
            KERNELS[kernel].warmup if warmup is None else whole("warmup", warmup, 0),
            whole("seed", seed, 0),
            None if draws is None else whole("draws", draws, 1),
            _positive("min_ess", min_ess),
            None if minutes is None else _positive("max_minutes", minutes),
        )


def most_fields(cells: int, arrays: int) -> int:
    """Over all chains. A large record keeps fewer, if each field is several `arrays` of cells."""
    return MOST_FIELDS // (arrays if cells > 100_000 else 1)


def memory_needed(replicates: int, sites: int, chains: int, neighbours: int = 0) -> float:
    """Bytes: the compiler, each chain's working arrays, and the kept fields with their copies.
    With no chains: the record's readings, ranks and margins, as a simulation's size is bounded."""
    cells = replicates * sites
    pairs = sites * (neighbours + 1) ** 2 / 2 if neighbours else sites**2
    if not chains:
        return 1.1e9 + 8 * 14 * cells
    return 1.1e9 + chains * 8 * (120 * cells + 16 * pairs) + 3 * 8 * most_fields(cells, 2) * cells


def check_size(replicates: int, sites: int, chains: int, neighbours: int = 0) -> None:
    remedy = "Take block maxima, or choose a season, a period or fewer stations"
    if sites < 2:
        raise InputError("Spatial dependence needs at least two stations. Add more.")
    if sites > MOST_SITES or replicates * sites > MOST_CELLS:
        raise InputError(
            f"{sites:,} sites by {replicates:,} replicates is past htsm's limit of "
            f"{MOST_SITES:,} sites and {MOST_CELLS:,} cells. {remedy}."
        )
    needed = memory_needed(replicates, sites, chains, neighbours)
    present = memory.total()
    if needed > present:
        remedy += ", run fewer chains" * bool(chains)
        raise InputError(
            f"This fit needs about {needed / 1e9:.1f} GB, and the machine or its container has "
            f"{present / 1e9:.1f} GB. {remedy}, or use 20 neighbours."
        )
