"""The parts that a model function hands to `observe`, and their checks."""

from collections.abc import Mapping
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from htsm.dependence.correlation import Correlation
from htsm.dependence.extensions import Extensions
from htsm.dependence.mixtures.huser_wadsworth import HuserWadsworth
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.process import Process
from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.margins.laws import LAWS
from htsm.margins.laws.law import MarginalLaw
from htsm.special import Values

_PROBES = 7  # distances at which a correlation is checked, and recognised again


class Parts(NamedTuple):
    """A model at one value of its global parameters."""

    peaks: Peaks
    mixture: ScaleMixture
    correlation: Correlation
    margin: MarginalLaw | None
    prob_below: Values
    extensions: Extensions = Extensions()

    @property
    def process(self) -> Process:
        return Process(self.mixture, self.correlation, self.extensions)

    @property
    def states_rate(self) -> bool:
        """Whether the model gave a `prob_below` of its own."""
        return self.prob_below is not self.peaks.prob_below


def _known(value: Values) -> np.ndarray | None:
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def _check_type(name: str, value: object, expected: type, example: str) -> None:
    if not isinstance(value, expected):
        raise InputError(f"`{name}` is a {type(value).__name__}. Pass, for example, {example}.")


def check_margin(margin: MarginalLaw) -> None:
    """Answers and files know a law by its name, so a subclass's own formulas would be lost."""
    example = "htsm.GeneralizedPareto(threshold, sigma, xi)"
    _check_type("margin", margin, MarginalLaw, example)
    if type(margin) not in LAWS.values():
        raise InputError(
            f"htsm cannot answer with a margin of your own, such as {type(margin).__name__}. Pass "
            f"{example}, or no margin."
        )


def _check_mixture(mixture: ScaleMixture) -> None:
    """It is rebuilt from its class and its parameters, and must then be the same law."""
    kind = type(mixture)
    for name in vars(mixture).keys() - vars(kind.from_parameters(mixture.parameters)).keys():
        if not hasattr(getattr(kind, name, None), "__get__"):  # a cached property is found again
            raise InputError(
                f"{kind.__name__} sets `{name}`, which is not in its arg_constraints and would be "
                "lost. Make it a parameter, or an attribute of the class."
            )
    if isinstance(mixture, HuserWadsworth) and kind.radial is not HuserWadsworth.radial:
        raise InputError(
            f"{kind.__name__} changes the law of R, but the formulas of HuserWadsworth hold for "
            "its own alone. Subclass htsm.GaussianScaleMixture instead."
        )


def probed(correlation: Correlation, distance: Values) -> Array:
    """Its values from very near to beyond a typical `distance`, in no special direction; and then
    the weight of each of its terms."""
    steps = distance * np.outer(np.append(0, np.geomspace(0.01, 3, _PROBES - 1)), [0.8, 0.6])
    values = jnp.broadcast_to(correlation.pairs(steps, np.zeros(2)), len(steps))
    return jnp.append(values, jnp.array([weight for weight, _ in correlation.terms]))


def check_correlation(values: np.ndarray) -> None:
    """`values` are those of `probed`, along the last axis."""
    near, weights = values[..., :1], values[..., _PROBES:]
    if (weights < 0).any():
        raise InputError(f"A correlation has the weight {weights.min():g}. Give none below 0.")
    if (near > 1 + 1e-9).any() or (np.abs(values[..., :_PROBES]) > near + 1e-9).any():
        raise InputError(
            f"The correlation is {np.nanmax(near):.3g} at distance 0, and reaches "
            f"{np.nanmax(np.abs(values[..., :_PROBES])):.3g}. It must be largest at 0, and at most "
            "1: check its formula, and that the weights of a sum add up to at most 1."
        )


def check_broadcasts(name: str, shape: tuple[int, ...], cells: tuple[int, ...]) -> None:
    sizes = zip(shape[::-1], cells[::-1], strict=False)
    if len(shape) > 2 or any(size not in (1, needed) for size, needed in sizes):
        raise InputError(
            f"{name} has shape {shape}, which does not broadcast to {cells[0]} replicates of "
            f"{cells[1]} sites. Give the shape (), (sites,), (replicates, 1) or {cells}."
        )


def check_process(process: Process, covariates: Mapping[str, Values]) -> None:
    mixture, correlation = process.mixture, process.correlation
    _check_type("mixture", mixture, ScaleMixture, "htsm.HuserWadsworth(delta, tau)")
    _check_type("correlation", correlation, Correlation, "htsm.Matern(rho, nu)")
    _check_mixture(mixture)
    _check_extensions(process.extensions, mixture, covariates)
    for name, value in (*mixture.parameters.items(), *correlation.parameters.items()):
        if not isinstance(value, get_args(ArrayLike)):
            raise InputError(f"The parameter {name} is {value!r}. Give one number.")
        if jnp.ndim(value):
            raise InputError(
                f"{name} has shape {jnp.shape(value)}, but the mixture and the correlation "
                "hold for the whole region. Give one number."
            )


def _check_extensions(
    extensions: Extensions, mixture: ScaleMixture, covariates: Mapping[str, Values]
) -> None:
    reach, persistence, slopes, damping, damping_range, _ = extensions
    if (damping is None) != (damping_range is None):
        raise InputError("damping and damping_range go together. Give both, or neither.")
    if damping is not None and not isinstance(mixture, HuserWadsworth):
        raise InputError(
            f"{type(mixture).__name__} cannot be damped. Use the Huser-Wadsworth mixture, or leave "
            "the damping out."
        )
    if slopes is not None:
        if not isinstance(slopes, Mapping) or not slopes:
            raise InputError(
                f"delta_slopes is {slopes!r}. Give a slope for each covariate, as in {{'x': 0.5}}."
            )
        if not isinstance(mixture, HuserWadsworth):
            raise InputError(
                f"{type(mixture).__name__} has no delta that could follow covariates. Use the "
                "Huser-Wadsworth mixture, or leave them out."
            )
        columns = [name for name, values in covariates.items() if np.ndim(values) == 1]
        for name in slopes.keys() - set(columns):
            raise InputError(
                f"delta cannot follow {name!r}: it needs a numeric station column with no gaps. "
                f"Choose from: {', '.join(columns)}."
            )
    given = [("reach", reach, lambda x: x > 0, "one positive number")]
    given += [("persistence", persistence, lambda x: 0 <= x <= 1, "one number from 0 to 1")]
    given += [("damping", damping, lambda x: 0 <= x < np.inf, "one number, at least 0")]
    given += [("damping_range", damping_range, lambda x: x > 0, "one positive number")]
    given += [(f"slope on {k}", x, np.isfinite, "one number") for k, x in (slopes or {}).items()]
    for name, value, allowed, remedy in given:
        traced = _known(value) is None
        known = np.zeros(value.shape) if traced else np.asarray(value)
        number = known.ndim == 0 and known.dtype.kind in "fiu"
        if value is not None and not (number and (traced or allowed(known))):
            shown = f"has shape {known.shape}" if known.ndim else f"is {known.tolist()!r}"
            raise InputError(f"The {name} {shown}. Give {remedy}.")


def is_learnt(geometry: object) -> bool:
    if not isinstance(geometry, str) or geometry not in ("learnt", "plain"):
        raise InputError(f"The geometry is {geometry!r}. Choose 'learnt' or 'plain'.")
    return geometry == "learnt"


def refuse_extensions(names: list[str]) -> None:
    """For every sampler of the exact posterior."""
    if names:
        words = {"delta_slopes": "delta covariates", "geometry": "a learnt geometry"}
        shown = " and ".join(words.get(name, name) for name in names)
        raise InputError(
            f"The exact samplers cannot fit a model with {shown}. Leave the kernel out of "
            "htsm's fit, or choose simulation."
        )


def check(parts: Parts) -> None:
    """Refuse parts that cannot be fitted. Values are checked where they are not being traced."""
    _check_type("peaks", parts.peaks, Peaks, "htsm.censor(network)")
    check_process(parts.process, parts.peaks.covariates)
    cells = parts.peaks.kind.shape
    if parts.margin is not None:
        check_margin(parts.margin)
        check_broadcasts("The margin", parts.margin.batch_shape, cells)
    if jnp.shape(parts.prob_below) not in ((), (1,), cells[1:]):
        raise InputError("`prob_below` must be one number, or one for each site.")
    if parts.margin is None and parts.peaks.exceedances.log_tail_low is None:
        raise InputError(
            "The data were censored for joint margins, but the model passes no `margin` to "
            "observe. Pass one, or use the margins 'sitewise' or 'ranks'."
        )
    if parts.margin is not None and parts.peaks.margins is not None:
        location = _known(parts.margin.loc)
        if location is not None and not np.allclose(location, parts.peaks.threshold):
            raise InputError("The margin must start at the threshold: pass `peaks.threshold`.")


def check_fixed(parts: Parts) -> None:
    """Refuse a constant that the sampler could never leave."""
    tau, rate = _known(parts.mixture.tau), _known(parts.prob_below)
    if tau is not None and np.any(tau <= 0):
        raise InputError(
            "The sampler needs a nugget, but `tau` is 0. Give a positive `tau`, if only 1e-6."
        )
    if rate is not None and np.any((rate < 0.5) | (rate >= 1)):
        raise InputError(
            f"`prob_below` is {rate.min():g}. It must lie in [0.5, 1): use a higher threshold, "
            "or a prior such as Uniform(0.5, 1)."
        )
