"""Mixtures with the identity link: given R, X is normal with variance R^2 + tau^2."""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, logsumexp

from htsm.dependence.links import IdentityLink
from htsm.dependence.mixtures import pairs, radial_quadrature
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.mixtures.quantile_table import QuantileTable, Tails
from htsm.special import LOG_SQRT_2PI, log_normal_cdf, log_normal_pdf, normal_cdf

# The sampler's nodes span the log radii whose log density is above the first two levels. Its
# table ends `_REACH` conditional deviations out, at the radius with the third.
_LOW_LEVEL, _HIGH_LEVEL, _TABLE_LEVEL = -14.0, -44.0, -22.0
_REACH = 7.6
_HIGHEST_NODE, _HIGHEST_TABLE_RADIUS = 32.0, 22.0


@cache
def _table_heights(refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Fixed heights, close where the nugget's tail can give way to R's, and shares of the rest."""
    body = np.concatenate([[0, 0.025, 0.07, 0.15], np.linspace(0.3, 2.1, 10)])
    body = np.arcsinh(np.concatenate([body, np.linspace(2.3, _REACH - 0.2, 36)]))
    count = (len(body) + 26 - 1) * refinement + 1
    place = np.arange(count) / refinement
    return np.interp(place, np.arange(len(body)), body), np.maximum(place - len(body) + 1, 0) / 26


class GaussianScaleMixture(ScaleMixture):
    """X = R * Z + N(0, tau^2), for any positive R. Subclass it to define a mixture.

    A subclass gives `arg_constraints` (`tau` among them), an `__init__` that passes those
    parameters on by name, and `radial`: the law of R, as a NumPyro distribution on (0, inf)
    or [1, inf). Everything else follows by quadrature.
    """

    link = IdentityLink()
    table_refinement = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "radial" in vars(cls) and "radial_tail" not in vars(cls):
            # A parent's closed form is that of the parent's R.
            cls.radial_tail = GaussianScaleMixture.radial_tail  # type: ignore[method-assign]

    def _log_deviation(self, log_radius: Array) -> Array:
        """log sqrt(R^2 + tau^2), without overflow."""
        unit = jax.lax.stop_gradient(jnp.maximum(log_radius, jnp.log(self.tau)))
        variance = jnp.exp(2 * (log_radius - unit)) + jnp.square(self.tau * jnp.exp(-unit))
        return unit + 0.5 * jnp.log(variance)

    def _nodes(
        self, x: Array, log_kernels: Callable[[Array, Array], Array], count: int
    ) -> tuple[Array, Array]:
        """Log radii and log weights that integrate each row of `log_kernels(log R, log sd)`."""

        def matters(log_radius: Array, density: Array, slack: Array) -> Array:
            integrands = density + log_kernels(log_radius, self._log_deviation(log_radius))
            return (integrands >= integrands.max(axis=1, keepdims=True) - 26 - slack).any(axis=0)

        radial = self.radial()
        highest = jnp.minimum(jnp.log1p(x + self.tau) + 40, 705.0)
        ends = radial_quadrature.window(radial, matters, highest, (1e3, 200, 40, 0, 0, 0), 40)
        log_radius, _, log_weights = radial_quadrature.rule(radial, *ends, count)
        return log_radius, log_weights

    def tails(self, x: Array) -> Tails:
        size = jnp.where(x < 0, -x, x)

        def rough_kernels(_: Array, log_sd: Array) -> Array:
            score = size * jnp.exp(-log_sd)
            return -0.5 * score**2 - jnp.stack([jnp.log1p(score), log_sd])

        log_radius, log_weights = self._nodes(size, rough_kernels, 256)
        log_sd = self._log_deviation(log_radius)
        score = size * jnp.exp(-log_sd)
        outer = logsumexp(log_weights + log_normal_cdf(-score))
        inner = jnp.log1p(-jnp.exp(outer))
        log_pdf = logsumexp(log_weights + log_normal_pdf(score) - log_sd)
        return Tails(jnp.where(x < 0, outer, inner), jnp.where(x < 0, inner, outer), log_pdf)

    def _shared_nodes(self) -> tuple[Array, Array, Array, Array]:
        """Radii and weights that serve a whole table, a typical radius and an extreme one."""

        def matters(log_radius: Array, density: Array, slack: Array) -> Array:
            rising = jnp.arange(len(density)) < jnp.argmax(density)
            level = jnp.where(rising, _LOW_LEVEL, _HIGH_LEVEL)
            return density >= jnp.minimum(density.max(), 0) + level - slack

        radial = self.radial()
        ends = radial_quadrature.window(radial, matters, _HIGHEST_NODE, (0.0, 0.0, 0.0), 64)
        count = 88 * self.table_refinement
        log_radius, density, log_weights = radial_quadrature.rule(radial, *ends, count)
        weights = jax.nn.softmax(log_weights)
        # Both radii are smooth in the parameters, though the nodes are not.
        typical = (weights @ jnp.exp(-0.25 * log_radius)) ** -4
        fall = jnp.maximum(-jnp.diff(density), 1e-12)
        passed = jnp.clip((_TABLE_LEVEL - density[1:]) / fall, 0, 1)
        falling = jnp.arange(count - 1) >= jnp.argmax(density)
        extreme = log_radius[-1] - jnp.where(falling, passed, 0.0) @ jnp.diff(log_radius)
        extreme = jnp.exp(jnp.minimum(extreme, _HIGHEST_TABLE_RADIUS))
        return jnp.exp(log_radius), weights, typical, extreme

    def sampler_table(self) -> QuantileTable:
        radius, weights, typical, extreme = self._shared_nodes()
        nugget = self.tau**2
        scale = jnp.sqrt(typical**2 + nugget)
        body, share = _table_heights(self.table_refinement)
        top = jnp.arcsinh(_REACH * jnp.sqrt(jnp.maximum(extreme, typical) ** 2 + nugget) / scale)
        # The steps start as short as the body's, however far they have to go.
        stretch = jnp.log1p((top - body[-1]) / 0.25)
        heights = body + 0.25 * jnp.expm1(stretch * share)
        sf, pdf = _normal_mixture(
            scale * jnp.sinh(heights), jax.lax.rsqrt(radius**2 + nugget), weights
        )
        tails = Tails(jnp.log1p(-sf), jnp.log(sf), jnp.log(pdf))
        return QuantileTable.build(0.0, scale, heights, tails)

    def starting_table(self) -> QuantileTable:
        steps = np.concatenate([np.full(36, 0.1), 0.1 * 1.2 ** np.arange(1, 29)])
        heights = np.concatenate([[0.0], np.cumsum(steps)])
        scale = jnp.hypot(self._shared_nodes()[2], self.tau)
        upper = jax.vmap(self.tails)(scale * np.sinh(heights))
        lower = Tails(upper.log_sf, upper.log_cdf, upper.log_pdf)
        tails = Tails(*(jnp.append(a[:0:-1], b) for a, b in zip(lower, upper, strict=True)))
        return QuantileTable.build(0.0, scale, jnp.append(-heights[:0:-1], heights), tails)

    def log_chi_above(self, x: Array, correlation: Array) -> Array:
        size = jnp.where(x < 0, -x, x)

        def diluted(log_radius: Array, log_sd: Array) -> Array:
            return correlation * jnp.exp(2 * (log_radius - log_sd))

        def rough_kernels(log_radius: Array, log_sd: Array) -> Array:
            squared = jnp.square(size * jnp.exp(-log_sd))
            together = jnp.maximum(1 + diluted(log_radius, log_sd), 1e-30)
            return jnp.stack([-0.5 * squared, -squared / together])

        log_radius, log_weights = self._nodes(size, rough_kernels, 160)
        log_sd = self._log_deviation(log_radius)
        score = size * jnp.exp(-log_sd)
        one = logsumexp(log_weights + log_normal_cdf(-score))
        both = pairs.log_both_exceed(score, diluted(log_radius, log_sd))
        both = logsumexp(log_weights + both)
        reflected = (1 - 2 * jnp.exp(one) + jnp.exp(both)) / -jnp.expm1(one)
        return jnp.where(x < 0, jnp.log(jnp.where(x < 0, reflected, 1.0)), both - one)

    def radial_tail(self) -> tuple[Array, Array]:
        """The beta and gamma for which -log P(R > r) grows as gamma (r^beta - 1) / beta.

        They are read from the slope of the log density, as far out as it can be computed.
        """
        log_radius = 2.0 ** np.linspace(-6, 8, 57)
        density, slope = jax.jvp(
            lambda at: radial_quadrature.log_density(self.radial(), at),
            (log_radius,),
            (np.ones_like(log_radius),),
        )
        usable = (density > -1e200) & (slope < 0) & jnp.isfinite(slope)
        last = jnp.where(usable, np.arange(len(log_radius)), 1).max()
        pair = jnp.array([last - 1, last])
        far, log_rate = jnp.asarray(log_radius)[pair], jnp.log(-slope[pair])
        beta = (log_rate[1] - log_rate[0]) / (far[1] - far[0])
        beta = jnp.where(beta < 1e-4, 0.0, beta)
        return beta, jnp.exp(log_rate[1] - beta * far[1])

    def limits(self, correlation: Array) -> tuple[Array, Array]:
        beta, gamma = self.radial_tail()
        # Only the nugget separates two sites with correlation 1. It matters in the limit once
        # the tail of R * Z is as light as an exponential one, which it is from beta = 2.
        exponential = 2 * normal_cdf(-self.tau * jnp.sqrt(gamma / 2))
        twins = jnp.where(jnp.abs(beta - 2) < 1e-9, exponential, (beta < 2) | (self.tau == 0))
        light = jnp.where(correlation == 1, twins, 0.0)
        chi = jnp.where(beta == 0, pairs.power_law_chi(gamma, correlation), light)
        return chi, ((1 + correlation) / 2) ** (beta / (beta + 2))


def _normal_mixture(x: Array, inverse_sd: Array, weights: Array) -> tuple[Array, Array]:
    """The survival function and density at `x` of a finite mixture of centred normals."""
    score = x[:, None] * inverse_sd
    sf = erfc(score / math.sqrt(2)) @ (0.5 * weights)
    return sf, jnp.exp(-0.5 * score**2 - LOG_SQRT_2PI) @ (weights * inverse_sd)
