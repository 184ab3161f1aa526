"""The parts that a model function hands to `observe`, and their checks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from htsm.dependence.correlation import Matern
from htsm.dependence.extensions import Extensions
from htsm.dependence.mixtures.huser_wadsworth import HuserWadsworth
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.errors import InputError
from htsm.margins.censoring.peaks import Peaks
from htsm.margins.laws.law import MarginalLaw


class Parts(NamedTuple):
    """A model at one value of its global parameters."""

    peaks: Peaks
    mixture: ScaleMixture
    correlation: Matern
    margin: MarginalLaw | None
    prob_below: Any
    extensions: Extensions = Extensions()

    @property
    def states_rate(self) -> bool:
        """Whether the model gave a `prob_below` of its own."""
        return self.prob_below is not self.peaks.prob_below


def _known(value: Any) -> np.ndarray | None:
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def _check_types(parts: Parts) -> None:
    for name, expected, example in [
        ("peaks", Peaks, "htsm.censor(network)"),
        ("mixture", ScaleMixture, "htsm.HuserWadsworth(delta, tau)"),
        ("correlation", Matern, "htsm.Matern(rho, nu)"),
        ("margin", MarginalLaw | None, "htsm.GeneralizedPareto(peaks.threshold, sigma, xi)"),
    ]:
        value = getattr(parts, name)
        if not isinstance(value, expected):  # type: ignore[arg-type]
            raise InputError(
                f"observe got a {type(value).__name__} for `{name}`. Pass, for example, {example}."
            )


def check_broadcasts(name: str, shape: tuple[int, ...], cells: tuple[int, ...]) -> None:
    sizes = zip(shape[::-1], cells[::-1], strict=False)
    if len(shape) > 2 or any(size not in (1, needed) for size, needed in sizes):
        raise InputError(
            f"{name} has shape {shape}, which does not broadcast to {cells[0]} replicates of "
            f"{cells[1]} sites. Give the shape (), (sites,), (replicates, 1) or {cells}."
        )


def check_scalars(mixture: ScaleMixture, correlation: Matern) -> None:
    for name, value in (mixture.parameters | correlation.parameters).items():
        if jnp.ndim(value):
            raise InputError(
                f"{name} has shape {jnp.shape(value)}, but the mixture and the correlation "
                "hold for the whole region. Give one number."
            )


def check_extensions(
    extensions: Extensions, mixture: ScaleMixture, covariates: Mapping[str, Any]
) -> None:
    reach, persistence, slopes = extensions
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
    given += [(f"slope on {k}", x, np.isfinite, "one number") for k, x in (slopes or {}).items()]
    for name, value, allowed, remedy in given:
        traced = _known(value) is None
        known = np.zeros(value.shape) if traced else np.asarray(value)
        number = known.ndim == 0 and known.dtype.kind in "fiu"
        if value is not None and not (number and (traced or allowed(known))):
            shown = f"has shape {known.shape}" if known.ndim else f"is {known.tolist()!r}"
            raise InputError(f"The {name} {shown}. Give {remedy}.")


def refuse_extensions(names: list[str]) -> None:
    """For every sampler of the exact posterior."""
    if names:
        shown = " and ".join("delta covariates" if "delta" in name else name for name in names)
        raise InputError(
            f"The exact samplers cannot fit a model with {shown}. Leave the kernel out of "
            "htsm's fit, or choose simulation."
        )


def _check_shapes(parts: Parts) -> None:
    check_scalars(parts.mixture, parts.correlation)
    cells = parts.peaks.kind.shape
    if parts.margin is not None:
        check_broadcasts("The margin", parts.margin.batch_shape, cells)
    if jnp.shape(parts.prob_below) not in ((), (1,), cells[1:]):
        raise InputError("`prob_below` must be one number, or one for each site.")


def check(parts: Parts) -> None:
    """Refuse parts that cannot be fitted. Values are checked where they are not being traced."""
    _check_types(parts)
    _check_shapes(parts)
    check_extensions(parts.extensions, parts.mixture, parts.peaks.covariates)
    if parts.margin is None and parts.peaks.exceedances.log_tail_low is None:
        raise InputError(
            "The data were censored for joint margins, but the model passes no `margin` to "
            "observe. Pass one, or use the margins 'sitewise' or 'ranks'."
        )
    if parts.margin is not None and parts.peaks.margins is not None:
        location = _known(parts.margin.loc)
        if location is not None and not np.allclose(location, parts.peaks.threshold):
            raise InputError("The margin must start at the threshold: pass `peaks.threshold`.")


def check_fixed(name: str, value: Any) -> None:
    """Refuse a constant that the sampler could never leave."""
    known = _known(value)
    if known is None:
        return
    if name == "tau" and np.any(known <= 0):
        raise InputError(
            "The sampler needs a nugget, but `tau` is 0. Give a positive `tau`, if only 1e-6."
        )
    if name == "prob_below" and np.any((known < 0.5) | (known >= 1)):
        raise InputError(
            f"`prob_below` is {known.min():g}. It must lie in [0.5, 1): use a higher threshold, "
            "or a prior such as Uniform(0.5, 1)."
        )
