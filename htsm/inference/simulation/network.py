"""Small networks from a record's summaries to a mixture of Gaussians over its parameters."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import special

from htsm.backend import for_cpu
from htsm.inference.mcmc import compiled
from htsm.special import LOG_SQRT_2PI, namespace

MEMBERS = 4
_WIDTH, _COMPONENTS = 64, 3
_BATCH, _STEPS = 128, 40  # between looks at the validation records
_RATE, _DECAY, _AVERAGING = 3e-3, 0.3, 0.99
_PATIENCE, _MOST_LOOKS = 5, 100

Weights = dict[str, Any]


def _initial(inputs: int, size: int, rng: np.random.Generator) -> Weights:
    outputs = _COMPONENTS * (1 + size + size * size)
    shapes = {
        "first": (inputs, _WIDTH, 0.3),
        "second": (_WIDTH, _WIDTH, 1.0),
        "last": (_WIDTH, outputs, 0.05),
        "linear": (inputs, size, 0.0),
    }
    weights = {k: gain * rng.normal(size=(a, b)) / np.sqrt(a) for k, (a, b, gain) in shapes.items()}
    weights |= {f"{k}_bias": np.zeros(shapes[k][1]) for k in ("first", "second", "last")}
    weights["last_bias"][_COMPONENTS : _COMPONENTS * (1 + size)] = rng.normal(
        0, 0.3, _COMPONENTS * size
    )
    return {name: x.astype(np.float32) for name, x in weights.items()}


def forward(weights: Weights, x: Any) -> tuple[Any, Any, Any]:
    """For each record and component: its log share, its mean, and the triangular factor that
    turns departures from that into standard normals. For arrays of NumPy or of JAX."""
    xp, size = namespace(x), weights["linear"].shape[1]

    def layer(name: str, values: Any) -> Any:
        values = values @ weights[name] + weights[f"{name}_bias"]
        return values * (0.5 + 0.5 * xp.tanh(0.85 * values))

    hidden = layer("first", x)
    out = (hidden + layer("second", hidden)) @ weights["last"] + weights["last_bias"]
    shares, means, factors = xp.split(out, [_COMPONENTS, _COMPONENTS * (1 + size)], axis=1)
    means = means.reshape(len(x), -1, size) + (x @ weights["linear"])[:, None]
    factors = factors.reshape(len(x), -1, size, size)
    diagonal, below = np.eye(size, dtype=np.float32), np.tri(size, k=-1, dtype=np.float32)
    factors = diagonal * xp.exp(xp.clip(diagonal * factors, -8, 8)) + below * factors
    return shares - _log_sum(shares)[:, None], means, factors


def _log_sum(values: Any) -> Any:
    return (jax.nn if namespace(values) is jnp else special).logsumexp(values, axis=1)


def _loss(weights: Weights, x: Any, y: Any) -> Any:
    xp, (log_shares, means, factors) = namespace(x), forward(weights, x)
    normals = (factors * (y[:, None] - means)[:, :, None]).sum(-1)
    log_slope = xp.log((factors * np.eye(y.shape[1], dtype=np.float32)).sum(-1))
    return -_log_sum(log_shares + (log_slope - 0.5 * normals**2 - LOG_SQRT_2PI).sum(-1)).mean()


def _optimiser() -> Any:
    return optax.chain(optax.clip_by_global_norm(3.0), optax.adamw(_RATE, weight_decay=_DECAY))


@cache
def _steps() -> Any:
    """The batches are an argument, so one compilation serves any number of simulations."""

    def step(carry: Any, batch: tuple[Array, Array]) -> tuple[Any, None]:
        weights, average, state = carry
        updates, state = _optimiser().update(jax.grad(_loss)(weights, *batch), state, weights)
        weights = optax.apply_updates(weights, updates)
        return (weights, optax.incremental_update(weights, average, 1 - _AVERAGING), state), None

    options = for_cpu(compiled.ONE_CORE)
    return jax.jit(lambda *given: jax.lax.scan(step, *given)[0], compiler_options=options)


def train(x: np.ndarray, y: np.ndarray, member: int, seed: Any) -> Weights:
    """The running average of the weights, where it did best on this member's own share of the
    records, which it never trains on."""
    rng, aside = np.random.default_rng([*seed, member]), np.arange(len(x)) % 8 == member
    best = weights = _initial(x.shape[1], y.shape[1], rng)
    blank = jax.eval_shape(_optimiser().init, weights)
    carry = weights, weights, jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), blank)
    lowest, waited = np.inf, 0
    for _ in range(_MOST_LOOKS):
        rows = rng.choice(np.flatnonzero(~aside), (_STEPS, _BATCH))
        carry = _steps()(carry, (x[rows], y[rows]))
        average = jax.device_get(carry[1])
        if (loss := _loss(average, x[aside], y[aside])) < lowest - 0.002:
            best, lowest, waited = average, loss, 0
        elif (waited := waited + 1) >= _PATIENCE:
            break
    return best
