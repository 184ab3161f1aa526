"""A model function seen as a map from one unconstrained vector to its prior and its parts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density
from numpyro.ops.provenance import eval_provenance

from htsm.dependence.process import Process
from htsm.errors import InputError
from htsm.model.coordinates.heights import Ranking
from htsm.model.observe import MODEL_LOCK, Intercept
from htsm.model.parts import Parts, check_fixed


class Evaluation(NamedTuple):
    """
    Attributes:
        log_prior: of the unconstrained vector, with any factors that the model adds.
        parts: what the model passed to `observe`.
        values: every sampled and deterministic site, by name.
    """

    log_prior: Array
    parts: Parts
    values: dict[str, Array]


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _free_shape(site: dict[str, Any]) -> tuple[int, ...]:
    if site["fn"].support.is_discrete:
        raise InputError(
            f"The parameter {site['name']!r} is discrete, and htsm's samplers move only "
            "continuous ones. Fix it, or fit one model for each of its values."
        )
    shape = tuple(site["kwargs"].get("sample_shape", ())) + site["fn"].shape()
    return tuple(biject_to(site["fn"].support).inverse_shape(shape))


def _free_draws(site: dict[str, Any], key: Array, *count: int) -> Array:
    draws = site["fn"].sample(key, (*count, *site["kwargs"].get("sample_shape", ())))
    return biject_to(site["fn"].support).inv(draws)


def _by_station(site: dict[str, Any], parts: Parts) -> bool:
    """A plate named "station" says so. Without one, as many values as stations are taken to be
    theirs, unless there are as many replicates."""
    replicates, sites = parts.peaks.kind.shape
    plated = any(frame.name == "station" for frame in site.get("cond_indep_stack", ()))
    return jnp.shape(site["value"]) == (sites,) and (plated or sites != replicates)


class Parameters:
    """The global parameters of `model(*args, **kwargs)`.

    Attributes:
        shapes: the unconstrained shape of each sampled site.
        by_station: the sites that hold one value for each station.
        ranked, states_rate: whether the likelihood is that of the ranks, and as in `Parts`.
        names: of the sampled and the deterministic sites.
        process, extensions: its kinds of parts, with no values; and as in `Extensions.names`.
        margin: the class of the one that it passes, or None.
        nugget: indices into the vector of the parameters that reach `tau`.
        field_only, cells_only, shared: those of the parameters that reach only the correlation,
            that do not reach it, and that reach it and another part.
    """

    shares = 1

    def __init__(self, model: Callable[..., Any], args: Any = (), kwargs: Any = None) -> None:
        self.model, self.args, self._kwargs = model, args, kwargs or {}
        self.shapes: dict[str, tuple[int, ...]] = {}

        self.by_station: set[str] = set()

        def at_origin(site: dict[str, Any]) -> Array:
            self.shapes[site["name"]] = _free_shape(site)
            return jnp.zeros(self.shapes[site["name"]])

        def survey() -> Process:
            _, parts, values = self._run(at_origin)
            self.ranked, self.states_rate = parts.peaks.ranked is not None, parts.states_rate
            self.names, self.margin = list(values), parts.margin and type(parts.margin)
            check_fixed(parts)
            return parts.process

        self.process: Process = jax.eval_shape(survey)
        self.extensions = self.process.extensions.names
        if not self.shapes:
            raise InputError(
                "The model samples no parameter. Give one a prior with numpyro.sample."
            )
        self.size = sum(math.prod(shape) for shape in self.shapes.values())

        def by_part(**free: Array) -> tuple[Any, Any, Any]:
            parts = self._run(lambda site: free[site["name"]]).parts
            others = parts.mixture, parts.margin, parts.prob_below
            return parts.correlation, others, parts.mixture.tau

        zeros = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        field, cells, nugget = (
            frozenset().union(*jax.tree.leaves(part)) for part in eval_provenance(by_part, **zeros)
        )
        self.nugget = self.indices(nugget)
        self.field_only = self.indices(field - cells)
        self.cells_only = self.indices(set(self.shapes) - field)
        self.shared = self.indices(field & cells)

    def indices(self, names: Any) -> np.ndarray:
        chosen = [np.full(math.prod(s), name in names) for name, s in self.shapes.items()]
        return np.flatnonzero(np.concatenate(chosen))

    def split(self, vector: Array) -> dict[str, Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), jnp.split(vector, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def join(self, free: dict[str, Array]) -> Array:
        return jnp.concatenate([jnp.ravel(free[name]) for name in self.shapes])

    def _run(self, free_value: Callable[[dict[str, Any]], Array]) -> Evaluation:
        log_jacobians = []

        def constrain(site: dict[str, Any]) -> Any:
            if not _is_latent(site):
                return None
            free, transform = free_value(site), biject_to(site["fn"].support)
            value = transform(free)
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free, value)))
            return value

        intercept = Intercept()

        def intercepted(*args: Any, **kwargs: Any) -> None:
            with handlers.substitute(substitute_fn=constrain), intercept:
                self.model(*args, **kwargs)

        with MODEL_LOCK:
            log_prior, trace = log_density(intercepted, self.args, self._kwargs, {})
        if len(intercept.parts) != 1:
            raise InputError(
                f"The model calls htsm.observe {len(intercept.parts)} times. It must call it "
                "once, as htsm.observe(peaks, mixture=..., correlation=...)."
            )
        values = {
            name: site["value"]
            for name, site in trace.items()
            if _is_latent(site) or site["type"] == "deterministic"
        }
        self.by_station = {name for name in values if _by_station(trace[name], intercept.parts[0])}
        return Evaluation(log_prior + sum(log_jacobians), intercept.parts[0], values)

    def whole(self, vector: Array) -> Evaluation:
        free = self.split(vector)
        return self._run(lambda site: free[site["name"]])

    def __call__(self, vector: Array) -> Evaluation:
        """For the replicates that this device holds. Here they are all of them; see `shares`."""
        return self.whole(vector)

    def total(self, values: Any) -> Any:
        """The sum over the devices."""
        return values

    def largest(self, values: Array) -> Array:
        """The maximum over the devices."""
        return values

    def ranking(self, parts: Parts) -> Ranking:
        return Ranking(parts, self.shares, self.total, self.largest)

    def share_index(self) -> Any:
        return 0

    def gathered(self, values: Array) -> Array:
        """All devices' rows of an array over replicates."""
        return values

    def _in_turn(self, key: Array, choose: Callable[[dict[str, Any], Array], Array]) -> Array:
        """A vector, site after site: each has its own key, and sees the values before it."""
        free: dict[str, Array] = {}

        def value(site: dict[str, Any]) -> Array:
            free[site["name"]] = choose(site, jax.random.fold_in(key, len(free)))
            return free[site["name"]]

        self._run(value)
        return self.join(free)

    def prior_draw(self, key: Array) -> Array:
        """With no regard to any factor."""

        def draw(site: dict[str, Any], own: Array) -> Array:
            try:
                return _free_draws(site, own)
            except NotImplementedError:
                raise InputError(
                    f"The prior of {site['name']!r} cannot be drawn from, so records cannot be "
                    "simulated from it. Give a proper prior, or use the exact kernel rw."
                ) from None

        return self._in_turn(key, draw)

    def prior_centre(self, key: Array) -> Array:
        """The median of a few prior draws of each site; the origin where it cannot be drawn."""

        def median(site: dict[str, Any], own: Array) -> Array:
            try:
                centre = jnp.median(_free_draws(site, own, 15), axis=0)
            except NotImplementedError:
                centre = jnp.zeros(self.shapes[site["name"]])
            return jnp.where(jnp.isfinite(centre), centre, 0.0)

        return self._in_turn(key, median)
