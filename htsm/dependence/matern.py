"""The Matérn correlation, differentiable in its range and its smoothness.

No library differentiates the Bessel function in its order, so it is not used. With
S ~ Gamma(nu, 1), the correlation at scaled distance x is E[exp(-x^2 / (4 S))]. On fixed grids
of x and S that expectation is a constant matrix times weights that depend on nu alone. It is
interpolated in log x, relative to 1 - correlation, so that the matrix of close sites stays
positive definite.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from htsm.dependence.correlation import Correlation
from htsm.errors import InputError
from htsm.special import log

_FIRST, _STEP, _POINTS = -26.0, 0.16, 208  # the grid of log(x^2 / (4 (1 + nu)))

# For these nu it is exp(-x) times a polynomial, given from its constant term up.
_CLOSED_FORMS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}

# Coefficients of the quintic on [0, 1] from its value and two derivatives at each end.
_QUINTIC = np.array(
    [
        [1, 0, 0, -10, 15, -6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 10, -15, 6],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes in log(S / (1 + nu)), their spacing, and the integrand with two derivatives."""
    index = np.arange(-150.0, 46.0)
    # The spacing is 0.09 where a large nu concentrates, and 0.28 in the long left tail.
    nodes = 0.09 * index - 0.19 * 8 * np.logaddexp(0, -(index + 40) / 8)
    spacing = 0.09 + 0.19 / (1 + np.exp((index + 40) / 8))
    w = np.exp(_FIRST + _STEP * np.arange(_POINTS)[:, None] - nodes)
    first = w * np.exp(-w)
    integrand = np.stack([-np.expm1(-w), _STEP * first, _STEP**2 * first * (1 - w)], axis=1)
    return nodes, spacing, integrand


def _interpolated(squared: Array, nu: Array) -> Array:
    nodes, spacing, integrand = _quadrature()
    log_s = nodes + jnp.log1p(nu)
    weights = spacing * jnp.exp(nu * log_s - jnp.exp(log_s) - gammaln(nu))
    # Below the first node the integrand is 1 and the weights fall geometrically.
    weights = weights.at[0].divide(-jnp.expm1(-nu * spacing[0]))
    table = integrand @ (weights / weights.sum())
    pieces = jnp.concatenate([table[:-1], table[1:]], axis=1) @ _QUINTIC

    apart = squared > 0
    place = (log(jnp.where(apart, squared, 1.0) / (4 * (1 + nu))) - _FIRST) / _STEP
    inside = jnp.clip(place, 0, _POINTS - 1)
    index = jnp.minimum(inside.astype(jnp.int32), _POINTS - 2)
    t, variogram = inside - index, pieces[index, 5]
    for power in range(4, -1, -1):
        variogram = variogram * t + pieces[index, power]
    power_law = jnp.exp(jnp.minimum(place, 0) * table[0, 1] / table[0, 0])
    return jnp.where(apart, 1 - variogram * power_law, 1.0)


class Matern(Correlation):
    """2^(1 - nu) / Gamma(nu) * (h / rho)^nu * K_nu(h / rho), at distance h.

    Args:
        rho: the range, in the units of `x` and `y`, or in km for `lon` and `lat`.
        nu: the smoothness. The numbers 0.5, 1.5 and 2.5 use their closed forms.
        angle: the direction in which the range is `rho`, in degrees anticlockwise from east.
        ratio: the range across that direction, as a multiple of `rho`.
        nugget: the share of the field's variance that is independent from site to site.
    """

    rho: Array
    nu: Array
    angle: Array
    ratio: Array
    nugget: Array

    def __init__(
        self,
        rho: ArrayLike,
        nu: ArrayLike,
        *,
        angle: ArrayLike = 0.0,
        ratio: ArrayLike = 1.0,
        nugget: ArrayLike = 0.0,
    ) -> None:
        super().__init__(rho=rho, nu=nu, angle=angle, ratio=ratio, nugget=nugget)
        for name in ("rho", "nu", "ratio"):
            value = getattr(self, name)
            if isinstance(value, int | float) and not 0 < value < np.inf:
                raise InputError(f"Matern's {name} is {value}. Give a positive number.")
        if isinstance(nugget, int | float) and not 0 <= nugget <= 1:
            raise InputError(f"Matern's nugget is {nugget}. Give a share between 0 and 1.")

    def __call__(self, distance: ArrayLike) -> Array:
        """The correlation of two different sites this far apart, along the direction `angle`."""
        x = jnp.abs(jnp.asarray(distance, float)) / self.rho
        if isinstance(self.nu, float) and self.nu in _CLOSED_FORMS:
            smooth = sum(c * x**power for power, c in enumerate(_CLOSED_FORMS[self.nu]))
            smooth = smooth * jnp.exp(-x)
        elif jnp.ndim(self.nu) == 0:
            smooth = _interpolated(x**2, jnp.asarray(self.nu, float))
        else:
            smooth = jnp.vectorize(_interpolated)(x**2, jnp.asarray(self.nu, float))
        return (1 - self.nugget) * smooth

    def _squared_distance(self, east: Array, north: Array, up: Array | float = 0.0) -> Array:
        cos, sin = jnp.cos(jnp.radians(self.angle)), jnp.sin(jnp.radians(self.angle))
        along, across = cos * east + sin * north, (cos * north - sin * east) / self.ratio
        # The vertical axis takes the mean range, so that swapping the axes changes nothing.
        return along**2 + across**2 + up**2 / self.ratio

    @property
    def follows_direction(self) -> bool:
        return bool(np.any(self.ratio != 1))
