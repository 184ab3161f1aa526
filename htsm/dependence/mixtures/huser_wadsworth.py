"""The Huser-Wadsworth mixture, convolved with its nugget.

The smooth density has a kink at 1, which ruins a plain Gauss-Hermite rule on the nugget.
So the rule is applied to the nugget conditioned on landing above the kink: with
c = (x - 1) / tau, the fixed node z becomes Phi^-1(Phi(c) Phi(z)).
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from scipy import special

from htsm.dependence.links import ParetoLink
from htsm.dependence.mixtures import pairs
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.mixtures.pairs import unit_rule
from htsm.dependence.mixtures.quantile_table import QuantileTable, Tails
from htsm.special import exprel, log1p, log_normal_cdf, log_normal_pdf, normal_cdf

_NEGLIGIBLE_TAU = 1e-10
_DEEPEST_KINK = -25.0  # below it Phi(c) Phi(z) underflows, and the nodes are rescaled instead


@cache
def _gauss_hermite(count: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The rule for a standard normal, less the nodes that carry no weight."""
    nodes, weights = special.roots_hermitenorm(count)
    kept = np.abs(nodes) < reach
    return nodes[kept], weights[kept] / weights[kept].sum()


def _mapped_nodes(c: Any, nodes: np.ndarray, xp: Any, cdf: Any, quantile: Any) -> Any:
    """Phi^-1(Phi(c) Phi(nodes)), from whichever tail keeps its digits."""
    below = cdf(c) * special.ndtr(nodes)
    above = cdf(-c) + cdf(c) * special.ndtr(-nodes)
    return xp.where(below < 0.5, 1.0, -1.0) * quantile(xp.where(below < 0.5, below, above))


@cache
def _table_heights(refinement: int) -> np.ndarray:
    """asinh(c): even steps where the nugget's tail gives way to the power law, then growing."""
    steps = np.concatenate([np.full(30, 0.09), 0.1 * 1.12 ** np.arange(1, 44)])
    return np.concatenate([[0.0], np.cumsum(np.repeat(steps / refinement, refinement))])


class HuserWadsworth(ScaleMixture):
    """X = R / (1 - Phi(Z)) + N(0, tau^2), where R is Pareto with index (1 - delta) / delta.

    Args:
        delta: in (0, 1). Above 1/2 the process is asymptotically dependent.
        tau: the nugget's standard deviation; 0 gives the smooth process.
    """

    arg_constraints = {"delta": constraints.open_interval(0.0, 1.0), "tau": constraints.nonnegative}
    reparametrized_params = ["delta", "tau"]
    link = ParetoLink()
    table_refinement = 1
    delta: Array

    def __init__(
        self, delta: ArrayLike, tau: ArrayLike = 0.0, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(delta=delta, tau=tau, validate_args=validate_args)

    def radial(self) -> dist.Distribution:
        return dist.Pareto(1.0, (1 - self.delta) / self.delta, validate_args=False)

    def lowest(self) -> Array:
        return jnp.where(self.tau == 0, 1.0, -jnp.inf)

    def smooth(self, rise: Array) -> tuple[Array, Array, Array]:
        """F(x), S(x) and x f(x) without the nugget, at x = 1 + rise.

        With l = log x, a = (1 - delta) / delta, m = min(a, 1) and E = l exprel(-|1 - a| l):
        S = exp(-m l) (1 + m E) and x f = a exp(-m l) E. Neither overflows, and delta = 1/2
        is no special case.
        """
        a = (1 - self.delta) / self.delta
        m, contrast = jnp.where(a < 1, a, 1.0), jnp.where(a < 1, 1 - a, a - 1)
        log_x = log1p(rise)
        decay = jnp.exp(-m * log_x)
        bend = log_x * exprel(-contrast * log_x)
        sf = decay * (1 + m * bend)
        t = log_x * (1 + a)
        series = 0.5 * a * log_x**2 * (1 - t / 3 + (t**2 - a * log_x**2) / 12)
        return jnp.where(t < 2e-3, series, 1 - sf), sf, a * decay * bend

    def _convolve(self, c: Array, rise: Array, weights: ArrayLike) -> Tails:
        """Average the smooth law over `1 + rise`, whose last axis runs over the nodes."""
        cdf, sf, scaled_pdf = self.smooth(rise)
        unit = jax.lax.stop_gradient(1 + rise[..., :1])  # keeps the density from underflowing
        pdf = scaled_pdf * unit * jnp.exp(-log1p(rise))
        cdf, sf, pdf = (jnp.sum(weights * part, axis=-1) for part in (cdf, sf, pdf))
        log_above_kink = log_normal_cdf(c)
        return Tails(
            log_above_kink + jnp.log(cdf),
            jnp.log(normal_cdf(-c) + normal_cdf(c) * sf),
            log_above_kink + jnp.log(pdf) - jnp.log(unit[..., 0]),
        )

    def tails(self, x: Array) -> Tails:
        nodes, weights = _gauss_hermite(256, 8.5)
        empty = (self.tau == 0) & (x <= 1)
        tau = jnp.maximum(self.tau, _NEGLIGIBLE_TAU)
        rise = jnp.where(empty, 1.0, x - 1)
        c = jnp.minimum(rise, 30 * tau) / tau
        kink = jnp.maximum(c, _DEEPEST_KINK)
        mapped = _mapped_nodes(kink, nodes, jnp, normal_cdf, ndtri)

        deep = c < _DEEPEST_KINK
        squeeze = _DEEPEST_KINK / jnp.minimum(c, _DEEPEST_KINK)
        gap = (kink - mapped) * squeeze
        tilt = jax.nn.softmax(np.log(weights) - gap**2 / 2 - log_normal_pdf(mapped) + c * gap)
        rises = jnp.where(deep, tau * gap, rise - tau * mapped)
        tails = self._convolve(c, jnp.maximum(rises, 0.0), jnp.where(deep, tilt, weights))
        return Tails(*jnp.where(empty, jnp.array([-jnp.inf, 0.0, -jnp.inf]), jnp.array(tails)))

    def sampler_table(self) -> QuantileTable:
        # The points are fixed in c, so the mapped nodes are constants.
        heights = _table_heights(self.table_refinement)
        nodes, weights = _gauss_hermite(64 * self.table_refinement, 6.5)
        c = np.sinh(heights)[:, None]
        gaps = c - _mapped_nodes(c, nodes, np, special.ndtr, special.ndtri)
        tau = jnp.maximum(self.tau, _NEGLIGIBLE_TAU)
        tails = self._convolve(jnp.asarray(np.minimum(c[:, 0], 30.0)), tau * gaps, weights)
        return QuantileTable.build(1.0, tau, jnp.asarray(heights), tails)

    def starting_table(self) -> QuantileTable:
        heights = jnp.asarray(np.concatenate([np.arange(-4.4, -0.1, 0.2), _table_heights(2)]))
        noisy = self.from_parameters(
            {"delta": self.delta, "tau": jnp.maximum(self.tau, _NEGLIGIBLE_TAU)}
        )
        tails = jax.vmap(noisy.tails)(1 + noisy.tau * jnp.sinh(heights))
        return QuantileTable.build(1.0, noisy.tau, heights, tails)

    def log_chi_above(self, x: Array, correlation: Array) -> Array:
        """Each nugget leaves the smooth process a level to pass; one below 1 is always passed.

        The second level is integrated up to the first, since the integrand has a kink where
        they meet.
        """
        tau = jnp.maximum(self.tau, _NEGLIGIBLE_TAU)
        c = jnp.clip((x - 1) / tau, _DEEPEST_KINK, 30.0)
        free, bound = normal_cdf(-c), normal_cdf(c)
        (outer, outer_weights), (inner, inner_weights) = unit_rule(15, 4.4), unit_rule(8, 3.4)

        def rise(share: np.ndarray) -> Array:
            """The level, less 1, that this share of the levels above 1 falls short of."""
            above, below = free + bound * share, bound * (1 - share)
            nugget = jnp.where(below < 0.5, 1.0, -1.0) * ndtri(jnp.minimum(above, below))
            return jnp.maximum(x - 1 - tau * nugget, 0.0)

        high, low = rise(outer), rise(outer[:, None] * inner)
        both = pairs.smooth_joint_sf(
            jnp.log1p(high)[:, None], jnp.log1p(low), (1 - self.delta) / self.delta, correlation
        )
        one = self.smooth(high)[1] @ outer_weights
        both = 2 * (outer * outer_weights) @ both @ inner_weights
        return jnp.log((free**2 + 2 * free * bound * one + bound**2 * both) / (free + bound * one))

    def limits(self, correlation: Array) -> tuple[Array, Array]:
        index = (1 - self.delta) / self.delta
        eta = jnp.clip(1 / index, (1 + correlation) / 2, 1.0)
        return pairs.limiting_chi(index, correlation), eta
