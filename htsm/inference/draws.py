"""What a run keeps of each iteration, in memory that does not grow without bound."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from htsm.model.parameters import Evaluation

MOST_DRAWS = 20_000  # for each chain; past it, every other draw is dropped
MOST_FIELDS = 140  # over all chains; likewise


def _margin_parts(evaluation: Evaluation) -> dict[str, Array]:
    margin = evaluation.parts.margin
    return {} if margin is None else {"scale": margin.scale, "shape": margin.concentration}


def _varies_in_time(value: Array) -> bool:
    return value.ndim == 2 and len(value) > 1


def _by_site(value: Any) -> Array:
    value = jnp.asarray(value, float)
    value = value.mean(axis=0) if value.ndim == 2 else value
    return value.reshape(()) if value.size == 1 else value


def each_draw(evaluation: Evaluation, vector: Array) -> dict[str, dict[str, Array]]:
    """The groups `posterior` and `parts` of one draw. No array has a value for each cell."""
    peaks, mixture, correlation, _, prob_below = evaluation.parts
    largest = max(*peaks.kind.shape, len(vector))
    parts = {f"mixture_{name}": value for name, value in mixture.parameters.items()}
    parts |= {f"correlation_{name}": value for name, value in correlation.parameters.items()}
    parts |= {f"margin_{name}": value for name, value in _margin_parts(evaluation).items()}
    if prob_below is not peaks.prob_below:
        parts["prob_below"] = prob_below
    return {
        "posterior": {
            name: jnp.asarray(value)
            for name, value in evaluation.values.items()
            if not name.startswith("_") and jnp.size(value) <= largest
        },
        "parts": {name: _by_site(value) for name, value in parts.items()} | {"free": vector},
    }


def each_field(evaluation: Evaluation, z: Array, radial: Array) -> dict[str, Array]:
    """The group `latent` of one draw, with the margin's parameters if they vary in time."""
    kept = {"field": z.astype(jnp.float32), "radial": radial}
    for name, value in _margin_parts(evaluation).items():
        if _varies_in_time(value):
            kept[f"margin_{name}"] = jnp.broadcast_to(value, z.shape).astype(jnp.float32)
    return kept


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
