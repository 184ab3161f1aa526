"""A model's prior in normal scores, where it is near a standard normal whatever its tails."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from htsm.backend import QUICKLY, for_cpu, level
from htsm.dependence.process import Process
from htsm.errors import InputError
from htsm.inference.kept import each_draw
from htsm.model.observe import MODEL_LOCK
from htsm.model.parameters import Parameters

_KNOTS = np.linspace(-3, 3, 13)
BATCH, _BATCHES, _SAMPLE = 500, 40, 2000

Drawn = dict[str, dict[str, np.ndarray]]


def _compiled(function: Any, example: Any) -> Any:
    with MODEL_LOCK:
        lowered = jax.jit(jax.vmap(function)).lower(example)
    return lowered.compile(for_cpu(QUICKLY | level(0)))


class Prior:
    """Each unconstrained parameter is a broken line in its score, through the quantiles of draws.

    That map need only be rough: `log_density` is the model's own, with any dependence or factor.

    Attributes:
        labels: of the coordinates.
        sample: (draws, coordinates), unconstrained vectors from it.
        quantiles: (knots, coordinates), the corners of the lines.
    """

    def __init__(self, parameters: Parameters) -> None:
        def evaluate(vector: Array) -> Any:
            evaluation = parameters.whole(vector)
            return evaluation.log_prior, each_draw(evaluation, vector), evaluation.parts.process

        seeds = np.arange(BATCH * _BATCHES).reshape(_BATCHES, -1)
        draw = _compiled(lambda seed: parameters.prior_draw(jax.random.key(seed)), seeds[0])
        self._evaluate = _compiled(evaluate, np.zeros((BATCH, parameters.size)))
        self._log_prior = _compiled(lambda x: evaluate(x)[0], np.zeros((BATCH, parameters.size)))
        self.labels = [
            name.lstrip("_") + (f"[{', '.join(map(str, index))}]" if index else "")
            for name, shape in parameters.shapes.items()
            for index in np.ndindex(shape)
        ]
        drawn = np.concatenate([draw(batch) for batch in seeds])
        self.sample = drawn[:_SAMPLE]
        drawn = np.where(np.isfinite(drawn), drawn, np.nan)
        self.quantiles = np.nanquantile(drawn, special.ndtr(_KNOTS), axis=0)
        for label, steps in zip(self.labels, np.diff(self.quantiles, axis=0).T, strict=True):
            if not (steps > 0).all():
                raise InputError(
                    f"Draws from the prior of {label} pile up on one value, so the simulation "
                    "kernel cannot explore it. Give it a less extreme prior, or use the exact "
                    "kernel rw."
                )

    def _line(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        piece = np.clip(np.searchsorted(_KNOTS, scores) - 1, 0, len(_KNOTS) - 2)
        low, high = (np.take_along_axis(self.quantiles, piece + k, axis=0) for k in (0, 1))
        slope = (high - low) / (_KNOTS[1] - _KNOTS[0])
        return low + slope * (scores - _KNOTS[piece]), slope

    def vectors(self, scores: np.ndarray) -> np.ndarray:
        return self._line(scores)[0]

    def _over(self, vectors: np.ndarray, pick: int) -> Any:
        batches = np.resize(vectors, (max(-(-len(vectors) // BATCH), 1), BATCH, len(self.labels)))
        found = [jax.device_get(self._evaluate(batch)[pick]) for batch in batches]
        return jax.tree.map(lambda *a: np.concatenate(a)[: len(vectors)], *found)

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Of `BATCH` rows."""
        vectors, slope = self._line(scores)
        return np.fmax(np.asarray(self._log_prior(vectors)), -np.inf) + np.log(slope).sum(1)

    def drawn(self, vectors: np.ndarray) -> Drawn:
        """The groups `posterior` and `parts` at these unconstrained vectors."""
        return self._over(vectors, 1)

    def processes(self, vectors: np.ndarray) -> Process:
        """With an axis of draws, one for each vector."""
        return self._over(vectors, 2)
