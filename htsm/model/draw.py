"""A model at one value of its parameters, and the one simulator of its replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from htsm.dependence.fields.simulation import GaussianFields
from htsm.dependence.process import Process
from htsm.margins.prediction.margin import Margin


@dataclass(frozen=True, eq=False)
class Draw:
    """One draw of the parameters, whole. Answers and `htsm.simulate` compute from nothing else.

    Attributes:
        process: the mixture, the correlation and any extensions.
        sites: where it is simulated.
        margins: there, one for each date that was asked about; each over (moment, site).
        field, radial: Z at the stations, (time, station), and R, (time,), in those replicates
            of the record that were asked for. An R that is not shared is (time, place).
        mismatch: likewise, under the rank likelihood; see `model.cells.mismatch`.
    """

    process: Process
    sites: GaussianFields
    margins: tuple[Margin, ...] = ()
    field: Any = None
    radial: Any = None
    mismatch: Any = None

    def radial_in(self, rows: Any, weights: Any) -> np.ndarray:
        """(rows, places): R in replicates of the record, on the scale of `margins`.

        Under the rank likelihood each draw implies margins of its own. So R takes up their
        mismatch, averaged over the stations with these weights, (stations, places).
        """
        if self.radial.ndim == 2:
            return self.radial[rows]
        radial = np.outer(self.radial[rows], np.ones(weights.shape[1]))
        if self.mismatch is None:
            return radial
        known = np.isfinite(found := self.mismatch[rows])
        total = np.where(known, found, 0.0) @ weights
        return radial * np.exp(total / np.maximum(known @ weights, 1e-300))

    def gaussian(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Z, (replicates, sites)."""
        normals = rng.standard_normal((count, self.sites.wanted))
        return self.sites.sample(self.process.correlation, normals)

    def simulate(
        self,
        count: int,
        rng: np.random.Generator,
        *,
        clock: Any = None,
        skew: float = 0.0,
        depths: Any = None,
        block: int = 4096,
    ) -> np.ndarray:
        """X in new replicates, (replicates, sites).

        Args:
            clock: their times, as in `Extensions.in_time`. Without it they are independent.
            skew: that of `htsm.simulate`.
            depths: those of R in an extended model, if they are already drawn.
            block: that of `Process.radii`.
        """
        process, extensions = self.process, self.process.extensions
        z = extensions.in_time(self.gaussian(count, rng), clock)
        if extensions.names and depths is None:
            depths = extensions.depths(self.sites.coordinates, count, rng, clock)
        radial = process.radii(count, rng, block) if depths is None else process.radius(depths)
        normals = rng.standard_normal(z.shape)
        if skew:
            z += skew * np.abs(rng.standard_normal((count, 1)))
        return process.latent(radial, z, normals)

    def margin_at(self, moments: np.ndarray, date: int = 0) -> Margin:
        """For replicates that fall at these moments: it broadcasts to (replicates, sites)."""
        margin = self.margins[date]
        return margin.take(moment=moments if margin.size("moment") > 1 else 0)
