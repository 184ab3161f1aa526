"""The normal quantile as a function of the log odds, by one polynomial.

The sampler needs it for every cell at every step. This form has no branch and no logarithm,
and its error is below 1e-8 for log odds within +-745, the range of a 64-bit probability.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from htsm.distributions.logarithms import log

_DEGREES = {8: 26, 4: 11}  # by the bytes in a number
_LOW, _HIGH = 750.0 ** (-1 / 8), np.pi ** (-1 / 8)


@cache
def _coefficients(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """z / (k y^4) and (dz / dk) / y^4, as polynomials in y = (k^2 + pi^2)^(-1/16), rescaled."""

    def exact(t: np.ndarray, part: int) -> np.ndarray:
        y = _LOW + (_HIGH - _LOW) * (t + 1) / 2
        k = np.sqrt(y**-16 - np.pi**2)
        z = -special.ndtri_exp(special.log_expit(-k))
        slope = special.expit(k) * np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))
        return (z / k, slope)[part] / y**4

    value, slope = (
        Chebyshev.interpolate(exact, degree, args=(part,)).convert(kind=Polynomial).coef[::-1]
        for part in (0, 1)
    )
    return value, slope


def _horner(coefficients: np.ndarray, t: Array) -> Array:
    total, *others = coefficients.tolist()
    for coefficient in others:
        total = total * t + coefficient
    return total


@jax.custom_jvp
def probit_of_logit(k: Array) -> tuple[Array, Array]:
    """z with logit Phi(z) = k, and dz / dk."""
    y = jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(k * k + np.pi**2))))
    t = jnp.maximum((y - _LOW) * (2 / (_HIGH - _LOW)) - 1, -1.0)
    value, slope = _coefficients(_DEGREES[t.dtype.itemsize])
    return k * y**4 * _horner(value, t), y**4 * _horner(slope, t)


@probit_of_logit.defjvp
def _probit_of_logit_jvp(primals: Any, tangents: Any) -> Any:
    (k,), (dk,) = primals, tangents
    z, slope = probit_of_logit(k)
    return (z, slope), (slope * dk, slope * (z * slope - jnp.tanh(k / 2)) * dk)


def probit(p: Array) -> Array:
    return probit_of_logit(log(p / (1 - p)))[0]
