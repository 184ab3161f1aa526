"""What a run keeps of each iteration, in memory that does not grow without bound."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.margins.censoring.peaks import dims, in_time
from htsm.model.coordinates.cells import mismatch
from htsm.model.coordinates.heights import Heights
from htsm.model.parameters import Evaluation, Parameters
from htsm.model.parts import Parts
from htsm.results.storage.parts import columns, prefixed
from htsm.special import Values


def _parts(evaluation: Evaluation) -> dict[str, Values]:
    parts = evaluation.parts
    found = columns(parts.process)
    found |= {} if parts.margin is None else prefixed("margin", parts.margin.parameters)
    return found | ({"prob_below": parts.prob_below} if parts.states_rate else {})


def each_draw(evaluation: Evaluation, vector: Array) -> dict[str, dict[str, Array]]:
    """The groups `posterior` and `parts` of one draw. No array has a value for each cell."""
    largest = max(*evaluation.parts.peaks.kind.shape, len(vector))
    shown = {name: jnp.asarray(x) for name, x in evaluation.values.items() if name[0] != "_"}
    posterior = {name: x for name, x in shown.items() if x.size <= largest}
    parts = {}
    for name, value in _parts(evaluation).items():
        by_station = jnp.atleast_2d(jnp.asarray(value, float)).mean(axis=0)
        parts[name] = by_station if "station" in dims(value) else by_station[0]
    return {"posterior": posterior, "parts": parts | {"free": vector}}


def recorded(
    parts: Parts, z: Array, radial: Array, readings: Heights | Array | None
) -> dict[str, Array]:
    """Z, (replicates, sites), and R, (replicates,); under the rank likelihood, with `mismatch`."""
    ranked = {"mismatch": mismatch(parts, readings)} if isinstance(readings, Heights) else {}
    return {"field": z, "radial": radial} | ranked


def each_field(evaluation: Evaluation, latents: dict[str, Array]) -> dict[str, Array]:
    """The group `latent` of one draw, with the parts that vary in time."""
    found = latents | {k: x for k, x in _parts(evaluation).items() if in_time(x)}
    radial, shape = found.pop("radial"), found["field"].shape
    cells = {k: jnp.broadcast_to(x, shape).astype(jnp.float32) for k, x in found.items()}
    return cells | {"radial": radial}


def dimensions(parameters: Parameters) -> dict[tuple[str, str], tuple[str, ...]]:
    """Those of the arrays above, by group and name."""
    named: dict[tuple[str, str], tuple[str, ...]] = {("parts", "free"): ("coordinate",)}
    named |= {("latent", "radial"): ("time",), ("latent", "field"): ("time", "station")}
    named["latent", "mismatch"] = "time", "station"

    def survey() -> None:
        evaluation = parameters.whole(jnp.zeros(parameters.size))
        for name, value in _parts(evaluation).items():
            named["parts", name] = tuple(dim for dim in dims(value) if dim != "time")
            named["latent", name] = "time", "station"
        named.update({("posterior", name): ("station",) for name in parameters.by_station})

    jax.eval_shape(survey)
    return named


@dataclass
class Thinned:
    """Arrays (chains, kept, ...) for every `stride`-th iteration after warm-up.

    Which iterations are kept depends only on how many there have been, so a resumed run keeps
    the same ones as an unbroken run.
    """

    most: int
    stride: int = 1
    _pieces: list[Any] = field(default_factory=list)
    kept: int = 0

    def add(self, arrays: Any, done: int) -> None:
        """Take iterations that end with number `done`, counting from 1 after warm-up."""
        length = jax.tree.leaves(arrays)[0].shape[1]
        chosen = np.flatnonzero(np.arange(done - length + 1, done + 1) % self.stride == 0)
        self.restore(jax.tree.map(lambda a: a[:, chosen], arrays))
        while self.kept > self.most:
            self._pieces = [jax.tree.map(lambda a: a[:, 1::2].copy(), self.arrays)]
            self.stride, self.kept = 2 * self.stride, self.kept // 2

    def restore(self, arrays: Any) -> None:
        self._pieces.append(arrays)
        self.kept += jax.tree.leaves(arrays)[0].shape[1]

    @property
    def arrays(self) -> Any:
        if len(self._pieces) > 1:
            self._pieces = [jax.tree.map(lambda *a: np.concatenate(a, axis=1), *self._pieces)]
        return self._pieces[0]
