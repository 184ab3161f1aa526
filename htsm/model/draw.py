"""A model at one value of its parameters."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from htsm.dependence.fields.simulation import GaussianFields
from htsm.dependence.process import Process
from htsm.dependence.scales import Scale
from htsm.margins.prediction.margin import Margin
from htsm.model.simulator import Simulator
from htsm.special import Values


@dataclass(frozen=True, eq=False)
class Draw:
    """One draw of the parameters, whole. Answers compute from nothing else.

    Attributes:
        process: the mixture, the correlation and any extensions.
        sites: where it is simulated.
        margins: there, one for each date that was asked about; each over (moment, site).
        field, radial: Z at the stations, (time, station), and R, (time,), in those replicates
            of the record that were asked for. Sampled for an answer, `radial` is R D at its
            places, (time, place).
        mismatch: likewise, under the rank likelihood; see `coordinates.cells.mismatch`.
    """

    process: Process
    sites: GaussianFields
    margins: tuple[Margin, ...] = ()
    field: Values = None
    radial: Values = None
    mismatch: Values = None

    def radial_in(self, rows: Values, weights: Values) -> np.ndarray:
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

    def simulator(self, rng: np.random.Generator) -> Simulator:
        """`rng` places the knots of a local scale."""
        scale = self.process.extensions.scale(self.sites.coordinates, rng)
        return self.simulator_at(np.arange(self.sites.wanted), self.sites, scale)

    def simulator_at(
        self, sites: np.ndarray, fields: GaussianFields, scale: Scale, given: Values = (None, None)
    ) -> Simulator:
        """At some of the sites. `given` is Z, and the damping's field, where `fields` know them."""
        each = zip(self.process.correlations, given, strict=False)
        colour, *others = (partial(fields.sample, own, given=known) for own, known in each)
        return Simulator(self.process.at(sites), len(sites), colour, scale.at(sites), *others)

    def simulate(
        self, count: int, rng: np.random.Generator, *, clock: np.ndarray | None = None
    ) -> np.ndarray:
        """X in new replicates, (replicates, sites). Without their times they are independent."""
        return self.simulator(rng).fresh(count, rng, clock).x

    def margin_at(self, moments: np.ndarray, date: int = 0) -> Margin:
        """For replicates that fall at these moments: it broadcasts to (replicates, sites)."""
        margin = self.margins[date]
        return margin.take(moment=moments if margin.size("moment") > 1 else 0)
