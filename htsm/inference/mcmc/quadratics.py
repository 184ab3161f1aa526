"""Quadratics through as few points as fix them."""

from functools import cache
from typing import Any

import numpy as np


def monomials(point: Any, xp: Any) -> Any:
    """1, each coordinate, and each product of two."""
    terms = xp.concatenate([xp.ones(1), point])
    return xp.outer(terms, terms)[np.triu_indices(len(terms))]


@cache
def nodes(size: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The points, with the origin first; and the map from values there to coefficients."""
    axes, (one, other) = np.eye(size), np.triu_indices(size, 1)
    found = spacing * np.vstack([np.zeros((1, size)), axes, -axes, axes[one] + axes[other]])
    return found, np.linalg.inv([monomials(node, np) for node in found])
