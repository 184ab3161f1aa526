"""What a fit records of its model, so that it can be read and recognised without the code."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from htsm.backend import QUICKLY, for_cpu, level
from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.margins.laws import LAWS
from htsm.margins.laws.law import MarginalLaw
from htsm.model.builtin import MIXTURES, BuiltinModel
from htsm.model.observe import MODEL_LOCK, Intercept
from htsm.model.parameters import Parameters
from htsm.results.storage.format import DEFAULT_LAW, MODEL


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
    return np.ravel(_once(jax.vmap(at))(points)).tolist()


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
    parameters, shipped = Parameters(model, (peaks,)), {cls: key for key, cls in MIXTURES.items()}
    found: dict[str, Any] = {
        "model": entries(model, MODEL) if isinstance(model, BuiltinModel) else None,
        "model_name": getattr(model, "__name__", "built-in"),
    }

    def survey() -> None:
        _, (_, mixture, _, margin, _, extensions), values = parameters(jnp.zeros(parameters.size))
        found.update(
            mixture=shipped.get(type(mixture), "custom"),
            mixture_name=type(mixture).__name__,
            margins="joint" if margin is not None else peaks.margins.method,
            margin_law=peaks.margins.law if margin is None else _law_name(margin),
            extensions=extensions.names,
            delta_covariates=sorted(extensions.delta_slopes or ()),
            parameters=list(values),
        )

    jax.eval_shape(survey)
    return found | {"priors": _priors(parameters), "fingerprint": _fingerprint(parameters)}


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
