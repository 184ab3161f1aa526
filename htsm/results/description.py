"""What a fit records of its model, so that it can be read and recognised without the code."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from htsm.errors import InputError
from htsm.margins.laws import LAWS
from htsm.margins.laws.law import MarginalLaw
from htsm.margins.peaks import Peaks
from htsm.model.builtin import MIXTURES, BuiltinModel
from htsm.model.observe import MODEL_LOCK, Intercept
from htsm.model.parameters import Parameters
from htsm.results.format import DEFAULT_LAW, MODEL


def _law(distribution: Any) -> str:
    if type(distribution).__name__ in ("Independent", "ExpandedDistribution"):
        return _law(distribution.base_dist)
    shown = [
        f"{name}={float(np.ravel(value)[0]):.6g}" if np.ptp(value) == 0 else f"{name}=..."
        for name in distribution.arg_constraints
        if (value := getattr(distribution, name, None)) is not None
    ]
    return f"{type(distribution).__name__}({', '.join(shown)})"


def _priors(parameters: Parameters) -> dict[str, str]:
    """Each sampled site's law. One that depends on other parameters is given by its family."""
    laws = []
    for position in (0.0, 0.1):
        values = parameters(jnp.full(parameters.size, position)).values
        with MODEL_LOCK, Intercept(), handlers.trace() as trace, handlers.substitute(data=values):
            parameters.model(*parameters.args)
        laws.append({name: _law(trace[name]["fn"]) for name in parameters.shapes})
    return {k: law if law == laws[1][k] else law.split("(")[0] for k, law in laws[0].items()}


def _fingerprint(parameters: Parameters) -> list[float]:
    """The prior and the parts at a few fixed points: any real change to the model moves them."""

    def at(vector: jax.Array) -> jax.Array:
        log_prior, (_, mixture, correlation, margin, prob_below, extensions), _ = parameters(vector)
        # By name: the order of a NumPyro distribution's leaves differs between processes.
        named = mixture.parameters, correlation.parameters, prob_below, extensions
        tail = () if margin is None else margin.parameters.values()
        leaves = [log_prior, mixture.radial().log_prob(2.0), *jax.tree.leaves(named), *tail]
        weighted = (
            jnp.ravel(x) @ jnp.cos(jnp.arange(jnp.size(x))) for x in map(jnp.asarray, leaves)
        )
        return jnp.nan_to_num(jnp.array(list(weighted)), nan=0.0, posinf=1e300, neginf=-1e300)

    points = 0.3 * np.sin(1.0 + np.arange(3 * parameters.size)).reshape(3, -1)
    return np.ravel(jax.jit(jax.vmap(at))(points)).tolist()


def entries(source: Any, table: Mapping[str, str]) -> dict[str, Any]:
    return {name: getattr(source, attribute) for name, attribute in table.items()}


def builtin_model(record: Mapping[str, Any]) -> BuiltinModel | None:
    options = record["model"]
    return options and BuiltinModel(**{MODEL[name]: value for name, value in options.items()})


def _law_name(margin: MarginalLaw) -> str:
    names = {law: name for name, law in LAWS.items()}
    known = [names[law] for law in type(margin).__mro__ if law in names]
    if not known:
        raise InputError(f"A fit cannot save a {type(margin).__name__}. Use GeneralizedPareto.")
    return known[0]


def describe(model: Callable[..., Any], peaks: Peaks) -> dict[str, Any]:
    parameters = Parameters(model, (peaks,))
    _, parts, values = parameters(jnp.zeros(parameters.size))
    mixture = type(parts.mixture)
    shipped = {cls: key for key, cls in MIXTURES.items()}
    return {
        "model": entries(model, MODEL) if isinstance(model, BuiltinModel) else None,
        "model_name": getattr(model, "__name__", "built-in"),
        "mixture": shipped.get(mixture, "custom"),
        "mixture_name": mixture.__name__,
        "margins": "joint" if parts.margin is not None else peaks.margins.method,
        "margin_law": peaks.margins.law if parts.margin is None else _law_name(parts.margin),
        "extensions": parts.extensions.names,
        "delta_covariates": sorted(parts.extensions.delta_slopes or ()),
        "parameters": list(values),
        "priors": _priors(parameters),
        "fingerprint": _fingerprint(parameters),
    }


def check_same_model(saved: dict[str, Any], found: dict[str, Any], remedy: str) -> None:
    same = all(saved[key] == found[key] for key in ("mixture_name", "margins", "parameters"))
    same &= saved.get("margin_law", DEFAULT_LAW) == found["margin_law"]
    same &= all(saved.get(key, []) == found[key] for key in ("extensions", "delta_covariates"))
    old, new = saved["fingerprint"], found["fingerprint"]
    if not (same and len(old) == len(new) and np.allclose(old, new, rtol=1e-8, atol=1e-10)):
        raise InputError(
            f"The model is not the one that was fitted, a {saved['mixture_name']} with "
            f"{saved['margins']} margins and the priors {saved['priors']}. {remedy}"
        )
