"""The one simulator of X: standard normals in, replicates out, for arrays of NumPy or of JAX.

Arrays have a row for each replicate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from htsm.dependence.process import Process
from htsm.dependence.scales import Scale
from htsm.special import Values


class Normals(NamedTuple):
    """All that is random in some replicates. Each variable is standard normal.

    Attributes:
        field, nugget: (replicates, sites).
        scale: (replicates, `Scale.size`), from which R follows.
    """

    field: Values
    scale: Values
    nugget: Values


class Replicates(NamedTuple):
    """X, with what carries it on in time: Z and the scale's normals; and -log P(R > r)."""

    z: np.ndarray
    scale: np.ndarray
    depth: np.ndarray
    x: np.ndarray

    def take(self, rows: np.ndarray) -> "Replicates":
        return Replicates(*(part[rows] for part in self))


@dataclass(frozen=True, eq=False)
class Simulator:
    """A process at some sites.

    Attributes:
        colour: turns independent normals, (replicates, sites), into Gaussian fields.
    """

    process: Process
    sites: int
    colour: Callable[[Values], Values]
    scale: Scale

    @property
    def widths(self) -> tuple[int, int, int]:
        """Of each of the `Normals`."""
        return self.sites, self.scale.size, self.sites

    def normals(self, count: int, rng: np.random.Generator) -> Normals:
        """Independent ones."""
        return Normals(*(rng.standard_normal((count, width)) for width in self.widths))

    def correlated(self, normals: Normals, clock: Values | None = None) -> Normals:
        """In space and, given the `clock` of `Extensions.in_time`, in time."""
        field, scale = (self.process.extensions.in_time(x, clock) for x in normals[:2])
        return Normals(self.colour(field), scale, normals.nugget)

    def mixed(self, normals: Normals, depth: Values | None = None) -> Replicates:
        """X = R g(Z) + nugget, from correlated normals. `depth` takes the place of the scale's."""
        depth = self.scale.depths(normals.scale) if depth is None else depth
        with np.errstate(over="ignore"):
            x = self.process.latent(self.process.radius(depth), normals.field, normals.nugget)
        return Replicates(normals.field, normals.scale, depth, x)

    def fresh(
        self, count: int, rng: np.random.Generator, clock: Values | None = None
    ) -> Replicates:
        return self.mixed(self.correlated(self.normals(count, rng), clock))
