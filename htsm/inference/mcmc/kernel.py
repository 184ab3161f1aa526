"""A move, and a kernel as a list of moves. All are pure functions of a seed and a state."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from htsm.dependence.fields.field import Field, Precision, build_field
from htsm.inference import noise
from htsm.inference.kept import recorded
from htsm.inference.mcmc.moves.metropolis import choose, gain
from htsm.inference.mcmc.starting_values import starting_latents, starting_parameters
from htsm.margins.censoring.peaks import Peaks
from htsm.model.coordinates.anchored import Latents, latent_fields
from htsm.model.coordinates.cells import Layout
from htsm.model.parameters import Parameters
from htsm.model.parts import Parts

Statistics = dict[str, Array]


class State(NamedTuple):
    """What a move changes.

    Attributes:
        vector: (parameters,), the unconstrained global parameters.
        latents: as stored.
        precision: of the field at `vector`, if a move has found it. A move that changes the
            correlation must replace it, or set it to None.
        pending: what one part of a transition leaves for the next.
    """

    vector: Array
    latents: Latents
    precision: Precision | None = None
    pending: Any = None


Moved = tuple[State, Any, Statistics]


class Target(NamedTuple):
    """The posterior, with the iterations done and whether this one belongs to warm-up."""

    parameters: Parameters
    layout: Layout
    done: Array
    adapting: Array

    @property
    def pace(self) -> Array:
        """The step size of adaptation. It diminishes, and is 0 after warm-up."""
        return self.adapting * gain(self.done)

    def waiting(self, iterations: int) -> Array:
        return self.adapting & (self.done < iterations)

    def own(self, seed: Array) -> Array:
        """For noise in the latents. Devices must differ in it, and agree in all other noise."""
        return noise.child(seed, self.parameters.share_index())

    def parts(self, state: State) -> Parts:
        return self.parameters(state.vector).parts

    def field_at(self, vector: Array) -> tuple[Array, Field]:
        """The log prior, and the Gaussian field."""
        log_prior, parts, _ = self.parameters(vector)
        return log_prior, build_field(parts.correlation, parts.peaks.sites)

    def precision(self, state: State) -> Precision:
        return state.precision or self.field_at(state.vector)[1].precision()


class Move(ABC):
    """A Markov transition that leaves the posterior invariant, whatever its tuning.

    A new move is a subclass and a line in a kernel's list. It must pass the joint-distribution
    test. A device may hold only some replicates: sum a log density with `parameters.total` before
    judging a global parameter by it.

    Attributes:
        name: under which its tuning is kept and saved. Moves of one name share it.
        waits: the iterations of warm-up in which its result is discarded. A move that waits
            must leave the correlation alone, or return no precision.
        opens_piece: whether a new piece of the kernel begins with it. Pieces are compiled side by
            side, but share no work.
        hot: whether it takes so much of an iteration that it always repays thorough compiling.
    """

    name: ClassVar[str]
    waits: ClassVar[int] = 0
    opens_piece: ClassVar[bool] = False
    hot: ClassVar[bool] = False

    def applies(self, parameters: Parameters, peaks: Peaks) -> bool:
        """Whether this model and data need it. Only shapes are known, not values."""
        return True

    def init(self, parameters: Parameters, sites: int, replicates: int) -> Any:
        """The tuning before warm-up. It is any pytree of arrays, and is saved in checkpoints."""
        return {}

    @abstractmethod
    def step(self, seed: Array, target: Target, state: State, tuning: Any) -> Moved:
        """The next state, the tuning, and numbers for `sample_stats`; those of one name add up.

        It adapts here, as a random walk learns from each of its several steps, but may change its
        proposals only while `target.adapting`.
        """


class Chain(NamedTuple):
    """A `State`, each move's tuning, the iterations done, and whether the last was warm-up."""

    vector: Array
    latents: Latents
    tuning: dict[str, Any]
    count: Array  # type: ignore[assignment]
    adapting: Array


class Underway(NamedTuple):
    """A chain part of the way through an iteration, with the rest of its `State`."""

    chain: Any
    precision: Precision | None = None
    pending: Any = None
    statistics: Statistics | None = None


@dataclass(frozen=True)
class Kernel:
    """Moves made in turn.

    Attributes:
        shares: whether it can split the replicates over devices.
        fixed_warmup: whether the length of warm-up is compiled in.
    """

    moves: tuple[Move, ...] = ()
    shares: ClassVar[bool] = True
    fixed_warmup: ClassVar[bool] = False

    def chain_at(self, parameters: Parameters, vector: Array, latents: Latents) -> Chain:
        tuning = {move.name: move.init(parameters, *latents.cells.shape) for move in self.moves}
        return Chain(vector, latents, tuning, jnp.zeros((), int), jnp.zeros((), bool))

    def start(self, key: Array, parameters: Parameters, warmup: Any, vector: Array | None) -> Any:
        """A chain: any pytree with the fields `vector` and `count`."""
        parameter_seed, latent_seed = noise.split(noise.seed_from(key))
        if vector is None:
            vector = starting_parameters(parameter_seed, parameters)
        own = noise.child(latent_seed, parameters.share_index())
        latents = starting_latents(own, parameters, parameters(vector).parts)
        return self.chain_at(parameters, vector, latents)

    def pieces(self, parameters: Parameters, peaks: Peaks) -> list[range]:
        """The places of the moves in each piece."""
        opens = [move.opens_piece and move.applies(parameters, peaks) for move in self.moves]
        firsts = [k for k in range(1, len(opens)) if opens[k]]
        return [range(*ends) for ends in pairwise([0, *firsts, len(self.moves)])]

    def through(
        self, places: range, key: Array, parameters: Parameters, given: Underway, warmup: Any
    ) -> Underway:
        """Make the moves at these places. The last of all ends the iteration."""
        chain, parts = given.chain, parameters(given.chain.vector).parts
        target = Target(parameters, Layout.of(parts), chain.count, chain.count < warmup)
        state = State(chain.vector, chain.latents, given.precision, given.pending)
        tuning, statistics = dict(chain.tuning), dict(given.statistics or {})
        for place in places:
            if not (move := self.moves[place]).applies(parameters, parts.peaks):
                continue
            seed = noise.child(noise.seed_from(key), place)
            moved, tuned, found = move.step(seed, target, state, tuning[move.name])
            if move.waits:
                before = state[:2], tuning[move.name]
                kept, tuned = choose(target.waiting(move.waits), before, (moved[:2], tuned))
                moved = State(kept[0], kept[1], moved.precision)
            state, tuning[move.name] = moved, tuned
            statistics |= {name: statistics.get(name, 0) + x for name, x in found.items()}
        count = chain.count + (places.stop == len(self.moves))
        chain = Chain(state.vector, state.latents, tuning, count, target.adapting)
        return Underway(chain, state.precision, state.pending, statistics)

    def iterate(
        self, key: Array, parameters: Parameters, chain: Any, warmup: Any
    ) -> tuple[Any, Statistics]:
        found = self.through(range(len(self.moves)), key, parameters, Underway(chain), warmup)
        return found.chain, found.statistics or {}

    def fields(self, parameters: Parameters, chain: Any) -> dict[str, Array]:
        """What is kept of each replicate, as `recorded` gives it."""
        parts = parameters(chain.vector).parts
        return recorded(parts, *latent_fields(parts, chain.latents), chain.latents.readings)
