"""The correlation of the Gaussian field: what every one has in common, and their weighted sums."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# Distances are at least its root, since a power of 0 has no derivative. No place is that close.
_LEAST_SQUARE = 1e-200


class Correlation(ABC):
    """A correlation that depends on distance. Subclass it to define one.

    A subclass passes its parameters by name to `super().__init__`, reads them as attributes, and
    writes `__call__` with `jax.numpy`. Each parameter is one number. The formula must be positive
    definite in the plane or, for `lon` and `lat`, in three dimensions.

    A weighted sum such as `0.7 * a + 0.3 * b` is a correlation too. If the weights add up to less
    than 1, the rest of the variance is independent from site to site.
    """

    __array_ufunc__ = None  # so that a NumPy weight leaves the product to `__rmul__`
    _declared: tuple[str, ...] = ()

    def __init__(self, **parameters: ArrayLike) -> None:
        vars(self).update(parameters, _declared=(*self._declared, *parameters))

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    @abstractmethod
    def __call__(self, distance: ArrayLike) -> Array:
        """The correlation of two different sites this far apart, for an array of distances."""

    def matrix(self, coordinates: ArrayLike) -> Array:
        """The correlation matrix of the sites at `coordinates`, (..., sites, 2 or 3)."""
        coordinates = jnp.asarray(coordinates)
        shared = self.pairs(coordinates[..., :, None, :], coordinates[..., None, :, :])
        return jnp.where(jnp.eye(coordinates.shape[-2], dtype=bool), 1.0, shared)

    def pairs(self, first: ArrayLike, second: ArrayLike) -> Array:
        """The correlation of different sites, from coordinates that broadcast, (..., 2 or 3)."""
        first, second = jnp.asarray(first), jnp.asarray(second)
        steps = [first[..., axis] - second[..., axis] for axis in range(first.shape[-1])]
        return self(jnp.sqrt(jnp.maximum(self._squared_distance(*steps), _LEAST_SQUARE)))

    def _squared_distance(self, east: Array, north: Array, up: Array | float = 0.0) -> Array:
        return east**2 + north**2 + up**2

    def placed(self, coordinates: np.ndarray) -> tuple["Correlation", np.ndarray]:
        """What compiled code takes for these (sites, 2 or 3). A learnt geometry moves them."""
        return self, coordinates

    def in_its_space(self, other: "Correlation") -> "Correlation":
        """Another correlation, of the same distances."""
        return other

    @property
    def follows_direction(self) -> bool:
        """Whether it is anisotropic, in any of the draws that it holds."""
        return False

    def _attributes(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those that may follow a model's parameters, and the constants. An array or another
        correlation is of the first kind, even if it was set after `__init__`."""
        own, varying = vars(self), (Array, np.ndarray, Correlation)
        others = [name for name, value in own.items() if isinstance(value, varying)]
        names = dict.fromkeys([*self._declared, *others])
        constants = {name: value for name, value in own.items() if name not in names}
        return {name: own[name] for name in names}, constants | {"_declared": tuple(names)}

    def tree_flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        parameters, constants = self._attributes()
        return list(parameters.values()), tuple(constants.items())

    @classmethod
    def tree_unflatten(cls, constants: Sequence[tuple[str, Any]], values: Sequence[Any]) -> Self:
        correlation = object.__new__(cls)
        vars(correlation).update(constants)
        vars(correlation).update(zip(correlation._declared, values, strict=True))
        return correlation

    @property
    def parameters(self) -> dict[str, Any]:
        """By name. Those of a correlation within it begin with that one's name."""
        found: dict[str, Any] = {}
        for name, value in self._attributes()[0].items():
            inner = value.parameters.items() if isinstance(value, Correlation) else None
            found |= {name: value} if inner is None else {f"{name}_{k}": x for k, x in inner}
        return found

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        """The same class and constants, whatever its constructor's signature."""
        values = [parameters[name] for name in self.parameters]
        return jax.tree.unflatten(jax.tree.structure(self), values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in self.parameters.items())})"

    @property
    def terms(self) -> list[tuple[Any, "Correlation"]]:
        """Each weight and correlation of a sum. Any other correlation is its own one term."""
        return [(1.0, self)]

    def __add__(self, other: "Correlation") -> "Correlation":
        if not isinstance(other, Correlation):
            return NotImplemented
        return WeightedSum([*self.terms, *other.terms])

    def __mul__(self, weight: ArrayLike) -> "Correlation":
        if not isinstance(weight, get_args(ArrayLike)):
            return NotImplemented
        return WeightedSum([(weight * own, term) for own, term in self.terms])

    __rmul__ = __mul__


class WeightedSum(Correlation):
    """That of a sum of independent fields, whose variances are the weights."""

    def __init__(self, terms: Sequence[tuple[Any, Correlation]]) -> None:
        for number, (weight, term) in enumerate(terms, 1):
            super().__init__(**{f"weight{number}": weight, f"term{number}": term})  # type: ignore[arg-type]

    @property
    def terms(self) -> list[tuple[Any, Correlation]]:
        values = [getattr(self, name) for name in self._declared]
        return list(zip(values[::2], values[1::2], strict=True))

    def __call__(self, distance: ArrayLike) -> Array:
        return jnp.asarray(sum(weight * term(distance) for weight, term in self.terms))

    def pairs(self, first: ArrayLike, second: ArrayLike) -> Array:
        return jnp.asarray(sum(weight * term.pairs(first, second) for weight, term in self.terms))

    @property
    def follows_direction(self) -> bool:
        return any(term.follows_direction for _, term in self.terms)

    def __repr__(self) -> str:
        return " + ".join(f"{weight} * {term!r}" for weight, term in self.terms)
