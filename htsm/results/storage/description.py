"""What a fit records of its model, so that it can be read and recognised without the code."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from htsm.backend import QUICKLY, for_cpu, level
from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.margins.laws import LAWS
from htsm.model.builtin import BuiltinModel
from htsm.model.files import Model
from htsm.model.observe import MODEL_LOCK, Intercept
from htsm.model.parameters import Parameters
from htsm.model.parts import check_correlation, probed
from htsm.results.storage.parts import kinds

_FINGERPRINTS = "fingerprint", "correlation_fingerprint"


def _once(function: Callable[..., Any]) -> Any:
    """Compiled for one call: op by op, or thoroughly, it would take seconds."""
    return jax.jit(function, compiler_options=for_cpu(QUICKLY | level(0)))


def _bare(law: Any) -> Any:
    wrapped = type(law).__name__ in ("Independent", "ExpandedDistribution")
    return _bare(law.base_dist) if wrapped else law


def _shown(name: str, value: np.ndarray) -> str:
    return f"{name}={float(np.ravel(value)[0]):.6g}" if np.ptp(value) == 0 else f"{name}=..."


def _priors(parameters: Parameters) -> dict[str, str]:
    """Each sampled site's law. One that depends on other parameters is given by its family."""
    names: dict[str, tuple[str, list[str]]] = {}

    def arguments(vector: jax.Array) -> dict[str, list[Any]]:
        values, found = parameters(vector).values, {}
        with MODEL_LOCK, Intercept(), handlers.trace() as trace, handlers.substitute(data=values):
            parameters.model(*parameters.args)
        for site in parameters.shapes:
            law = _bare(trace[site]["fn"])
            given = [name for name in law.arg_constraints if getattr(law, name, None) is not None]
            names[site], found[site] = (type(law).__name__, given), [getattr(law, k) for k in given]
        return found

    found = jax.device_get(_once(jax.vmap(arguments))(np.outer([0, 0.1], [1] * parameters.size)))
    laws = {}
    for site, (family, given) in names.items():
        one, other = (", ".join(map(_shown, given, (x[k] for x in found[site]))) for k in (0, 1))
        laws[site] = f"{family}({one})" if one == other else family
    return laws


def _fingerprints(parameters: Parameters) -> dict[str, list[float]]:
    """The prior and the parts at a few fixed points: any real change to the model moves them."""

    def at(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_prior, (peaks, mixture, correlation, margin, rate, extensions), _ = parameters(vector)
        # By name: the order of a NumPyro distribution's leaves differs between processes.
        named = mixture.parameters, correlation.parameters, rate, extensions
        tail = () if margin is None else margin.parameters.values()
        leaves = [log_prior, mixture.radial().log_prob(2.0), *jax.tree.leaves(named), *tail]
        weighted = (
            jnp.ravel(x) @ jnp.cos(jnp.arange(jnp.size(x))) for x in map(jnp.asarray, leaves)
        )
        return jnp.array(list(weighted)), probed(correlation, peaks.typical_distance)

    points = 0.3 * np.sin(1.0 + np.arange(3 * parameters.size)).reshape(3, -1)
    found = jax.device_get(_once(jax.vmap(at))(points))
    check_correlation(found[1])
    finite = (np.nan_to_num(x, posinf=1e300, neginf=-1e300).ravel().tolist() for x in found)
    return dict(zip(_FINGERPRINTS, finite, strict=True))


def builtin_model(record: Mapping[str, Any]) -> BuiltinModel | None:
    return record["model"] and BuiltinModel(**record["model"])


def describe(model: Model, peaks: Peaks) -> dict[str, Any]:
    parameters, laws = Parameters(model, (peaks,)), {law: name for name, law in LAWS.items()}
    found = {
        "model": asdict(model) if isinstance(model, BuiltinModel) else None,
        "model_name": getattr(model, "__name__", "built-in"),
        "margins": "joint" if parameters.margin else peaks.margins.method,
        "margin_law": laws[parameters.margin] if parameters.margin else peaks.margins.law,
        "parameters": parameters.names,
        "priors": _priors(parameters),
    }
    return found | kinds(parameters.process) | _fingerprints(parameters)


def check_same_model(saved: dict[str, Any], found: dict[str, Any], remedy: str) -> None:
    names = "mixture_name", "margins", "margin_law", "parameters", "extensions", "delta_covariates"
    # Before format 4 nothing was recorded of the correlation but its parameters.
    prints = [(saved[key], found[key]) for key in _FINGERPRINTS if key in saved]
    same = all(saved[key] == found[key] for key in names) and all(
        len(old) == len(new) and np.allclose(old, new, rtol=1e-8, atol=1e-10) for old, new in prints
    )
    if not same:
        raise InputError(
            f"The model is not the one that was fitted, a {saved['mixture_name']} with the "
            f"correlation {saved['correlation_name']}, {saved['margins']} margins and the priors "
            f"{saved['priors']}. {remedy}"
        )
