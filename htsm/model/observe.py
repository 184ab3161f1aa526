"""The one primitive that joins a model's parts to the data."""

import threading
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.primitives import Messenger, apply_stack

from htsm.dependence.correlation import Correlation
from htsm.dependence.extensions import Extensions
from htsm.dependence.fields.field import build_field
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.margins.censoring.peaks import Peaks
from htsm.margins.laws.law import MarginalLaw
from htsm.model.coordinates.anchored import Latents, log_density
from htsm.model.coordinates.cells import Layout
from htsm.model.coordinates.heights import Ranking
from htsm.model.parts import Parts, check, is_learnt, refuse_extensions

LATENT_SITES = Latents("_htsm_radial", "_htsm_cells", "_htsm_places")  # type: ignore[arg-type]
_MESSAGE = "htsm.observe"
# NumPyro's handlers are one stack for the whole process, so fits on threads run models in turn.
MODEL_LOCK = threading.RLock()


class Intercept(Messenger):
    """An effect handler that takes the parts from `observe`, which then registers nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[Parts] = []

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == _MESSAGE:
            self.parts.append(msg["parts"])
            msg["value"], msg["stop"] = True, True


def generic_deviation(layout: Layout) -> Array:
    """The scale of the coordinates that general-purpose samplers see."""
    return jnp.full(len(layout.exceeds), 0.4)


def generic_density(parts: Parts, free: Latents, field_log_prob: Any) -> tuple[Array, Latents]:
    """In the coordinates that they see, which have no bounds; and the latents as stored."""
    layout, log_slope = Layout.of(parts), jnp.zeros(())
    if parts.peaks.ranked is not None:
        heights, log_slope = Ranking(parts).from_gaps(free.readings)
        free = free._replace(readings=heights)
    density, stored = log_density(parts, layout, free, generic_deviation(layout), field_log_prob)
    return density + log_slope, stored


def _flat(name: Any, shape: tuple[int, ...]) -> Any:
    """A site with no density of its own, which `Predictive` can still draw."""
    return numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)).mask(False))


def observe(
    peaks: Peaks,
    *,
    mixture: ScaleMixture,
    correlation: Correlation,
    margin: MarginalLaw | None = None,
    prob_below: ArrayLike | None = None,
    reach: ArrayLike | None = None,
    persistence: ArrayLike | None = None,
    delta_slopes: Mapping[str, ArrayLike] | None = None,
    damping: ArrayLike | None = None,
    damping_range: ArrayLike | None = None,
    geometry: str = "plain",
) -> None:
    """Condition a NumPyro model on censored readings. Call it once in a model function.

    htsm's kernels keep the latent field in their own state. For any other sampler this
    registers it, in smooth anchored coordinates, under names that start with `_htsm_`.

    Args:
        peaks: from `htsm.censor`.
        mixture: the law of X = R g(Z) + nugget, which serves as the copula.
        correlation: that of the Gaussian field Z.
        margin: the law of a reading above `peaks.threshold`, with parameters that broadcast
            to (replicates, sites). None leaves the margins to `peaks`: by default they are
            unknown, and only the order of each site's exceedances counts.
        prob_below: the probability of a reading at or below the threshold, at least 1/2: one
            number or one for each site. By default, `peaks.prob_below`.
        reach: makes R local, in the units of `rho`. Places two reaches apart share none of it.
        persistence: the correlation of successive Gaussian fields, from 0 to 1.
        delta_slopes: by station column, the change in logit delta for each of its units. The
            mixture's `delta` holds at their means.
        damping, damping_range: b, at least 0, and the range of U, in X = R g(Z) U^b + nugget. U is
            a field with uniform margins. It lets dependence fade faster than any `delta` does.
        geometry: "learnt" makes the correlations follow distances that are learnt from the
            record. Only the fit by simulation takes this, or any argument from `reach` on.
    """
    if prob_below is None:
        prob_below = getattr(peaks, "prob_below", None)
    learnt = 0.0 if is_learnt(geometry) else None
    extensions = Extensions(reach, persistence, delta_slopes, damping, damping_range, learnt)
    parts = Parts(peaks, mixture, correlation, margin, prob_below, extensions)
    check(parts)
    if margin is not None:
        parts = parts._replace(peaks=(peaks := peaks.unranked()))
    message = {"type": _MESSAGE, "parts": parts, "value": False, "fn": None, "kwargs": {}}
    if apply_stack(message)["value"]:
        return

    refuse_extensions(extensions.names)
    layout = Layout.of(parts)
    unknown = peaks.exceedances.high is not None or peaks.ranked is not None
    anchored = Latents(
        _flat(LATENT_SITES.radial, layout.exceeds.shape[1:]),
        _flat(LATENT_SITES.cells, layout.exceeds.shape),
        _flat(LATENT_SITES.readings, layout.row.shape) if unknown else None,
    )
    field = build_field(correlation, peaks.sites)
    density, _ = generic_density(parts, anchored, field.log_prob)
    numpyro.factor("_htsm_density", jnp.where(jnp.isnan(density), -jnp.inf, density))
