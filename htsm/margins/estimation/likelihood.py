"""The likelihoods of the margin-only fit, for exact and rounded readings, and their curvature."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from htsm.margins.laws.maxima import gumbel_variate
from htsm.margins.laws.pareto import GeneralizedPareto

SCALE, SHAPE, LOCATION = 0, 1, 2
# The information grows without bound as the shape nears -1/2, which no finite record shows.
_SHORTEST_TAIL = np.log1p(-0.3)
_SCORES = np.linspace(-5.5, 5.5, 89)  # normal scores, as nodes of an expectation
_CHANCES, _WEIGHTS = special.ndtr(-_SCORES), special.softmax(-(_SCORES**2) / 2)


def _slopes(function: Callable[[np.ndarray], Any], at: np.ndarray, step: float) -> np.ndarray:
    """Central differences in each row of `at`; 0 where they leave the support."""
    shifts = step * np.eye(len(at)).reshape(len(at), len(at), *[1] * (at.ndim - 1))
    with np.errstate(invalid="ignore"):
        found = np.array([function(at + shift) - function(at - shift) for shift in shifts])
    return np.where(np.isfinite(found), found / (2 * step), 0.0)


class Family(ABC):
    """A law in the coordinates in which it is fitted. They run along the first axis of `at`.

    The shape's is log(1 + shape), which keeps it above -1, where the likelihood has a maximum.
    """

    size: ClassVar[int]

    @abstractmethod
    def natural(self, at: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """The location, the scale and the shape."""

    @abstractmethod
    def _variate(self, chance: np.ndarray) -> np.ndarray:
        """The `gumbel_variate` that is exceeded with this chance."""

    @abstractmethod
    def _log_cdf_term(self, variate: np.ndarray) -> Any:
        """What the log density has besides that of an exponential variate."""

    @abstractmethod
    def _log_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The log probability between two variates."""

    def variate(self, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        location, scale, shape = self.natural(at)
        return gumbel_variate(values - location, scale, shape)

    @np.errstate(all="ignore")
    def loss(self, low: np.ndarray, high: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Minus the log density of each reading, or of its interval's probability if high > low."""
        (_, scale, shape), variate = self.natural(at), self.variate(low, at)
        found = np.log(scale) + (1 + shape) * variate - self._log_cdf_term(variate)
        if (rounded := high > low).any():
            found = np.where(rounded, -self._log_between(variate, self.variate(high, at)), found)
        return np.where(np.isfinite(found), found, np.inf)

    def gradient(self, low: np.ndarray, high: np.ndarray, at: np.ndarray) -> np.ndarray:
        return _slopes(lambda at: self.loss(low, high, at), at, 1e-5)

    def curvature(self, low: np.ndarray, high: np.ndarray, at: np.ndarray) -> np.ndarray:
        return _slopes(lambda at: self.gradient(low, high, at), at, 1e-4)

    def gradient_at(self, chance: np.ndarray, step: Any, at: np.ndarray) -> np.ndarray:
        """That of a reading which is exceeded with this chance, and rounded to this step."""
        at = np.array(at)
        at[SHAPE] = np.maximum(at[SHAPE], _SHORTEST_TAIL)
        low = self._reading(chance, at)
        low = np.where(step > 0, low // np.where(step > 0, step, 1.0) * step, low)
        return self.gradient(low, low + step, at)

    def _reading(self, chance: np.ndarray, at: np.ndarray) -> np.ndarray:
        location, scale, shape = self.natural(at)
        return location + GeneralizedPareto.excess_at(self._variate(chance), scale, shape)

    def information(self, step: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(sites, size, size): Fisher's, in one reading."""
        gradients = self.gradient_at(_CHANCES, step[:, None], at[..., None])
        found = np.einsum("isn,jsn,n->sij", gradients, gradients, _WEIGHTS)
        return found + 1e-6 * found.max(axis=(1, 2), keepdims=True) * np.eye(self.size) + 1e-12

    @cached_property
    def _skewness(self) -> np.ndarray:
        at = np.zeros((self.size, 1))
        values = self._reading(_CHANCES, at)
        first, second = self.gradient(values, values, at), self.curvature(values, values, at)
        third = _slopes(lambda at: self.curvature(values, values, at), at, 3e-3)
        return (second[:, :, None] * first - third / 2) @ _WEIGHTS

    def bias(self, errors: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(sites, size): what to add to one reading's `gradient`, so that estimates whose errors
        have this covariance are unbiased (Firth, 1993). It is taken at a shape of 0."""
        units = np.ones(at.T.shape)
        units[:, LOCATION:] = 1 / self.natural(at)[1][:, None]
        return units * np.einsum("rjk,sjk,sj,sk->sr", self._skewness, errors, units, units)


class Excesses(Family):
    """Generalized Pareto. The first coordinate, log(scale * (1 + shape)), is orthogonal to the
    shape's."""

    size = 2

    def natural(self, at: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        return 0.0, np.exp(at[SCALE] - at[SHAPE]), np.expm1(at[SHAPE])

    def _variate(self, chance: np.ndarray) -> np.ndarray:
        return -np.log(chance)

    def _log_cdf_term(self, variate: np.ndarray) -> Any:
        return 0.0

    def _log_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.log(-np.expm1(low - high)) - low


class Maxima(Family):
    """Generalized extreme-value, by the log of its scale, its shape and its location."""

    size = 3

    def natural(self, at: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        return at[LOCATION], np.exp(at[SCALE]), np.expm1(at[SHAPE])

    def _variate(self, chance: np.ndarray) -> np.ndarray:
        return -np.log(-np.log1p(-chance))

    def _log_cdf_term(self, variate: np.ndarray) -> Any:
        return -np.exp(-variate)

    def _log_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.log(-np.expm1(np.exp(-high) - np.exp(-low))) - np.exp(-high)


FAMILIES: dict[str, Family] = {"gpd": Excesses(), "gev": Maxima()}
