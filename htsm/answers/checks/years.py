"""The test on held-out years: fit some of a record's years, and predict the others' regional
extremes. Each part is ranked within its own stations, so that only the dependence is judged."""

import numpy as np
from scipy import special

from htsm.data.network import Network
from htsm.data.selection import at_rows
from htsm.data.time.steps import clock_of
from htsm.dependence.fields.sites import locate
from htsm.errors import InputError
from htsm.margins.censoring.peaks import varying
from htsm.model.measures import RegionalCounts, enough_at, some_sites
from htsm.model.regions import CHANCES, FEWEST_EXPECTED, KINDS, Regions, years_of
from htsm.results.fit import Fit, draws_of

FLOOR = 0.25  # of any predicted count, as a count of 0 would have an infinite deviance
_DRAWS, _EACH = 25, (2, 16)  # records for each draw: two show how much of their spread is noise
_COST = 40  # in simulated records of the largest size
_FEWEST_STATIONS = 3


def split_years(network: Network, one_in: int = 2) -> tuple[Network, Network]:
    """One block of `years_of` in so many, to fit; and the other blocks, to hold out.

    Both have only the stations whose readings vary in both.
    """
    fitted = years_of(network) % one_in == 0
    parts, usable = [network.values[rows] for rows in (fitted, ~fitted)], np.array(False)
    if all(enough_at(part.T, CHANCES) for part in parts):
        usable = varying(parts[0]) & varying(parts[1])
    if usable.sum() < _FEWEST_STATIONS:
        raise InputError(
            f"The record is too short to hold out years: each part needs {_FEWEST_STATIONS} "
            f"stations, and {FEWEST_EXPECTED / CHANCES[0]:.0f} readings at a typical one. Hold out "
            "stations instead, with validate (--hold-out)."
        )
    network = network.select(exclude=network.stations.index[~usable])
    return at_rows(network, fitted, "the fitted years"), at_rows(network, ~fitted, "the others")


class HeldOutYears:
    """The regional events of the held-out part, and their predictions. Each is (levels, events).

    Attributes:
        sites: the stations that are used; a large network is sampled.
        counting: the prediction that needs no model: the fitted part's own counts, pro rata.
    """

    def __init__(self, fitted: Network, held: Network, seed: int = 0) -> None:
        self._held, self._rng = held, np.random.default_rng(seed)
        places = np.asarray(locate(held.positions, held.geographic).coordinates)
        self.sites = some_sites(places, np.ones(len(places), bool), self._rng)
        self.regions = Regions(places[self.sites], self._rng)
        self.chances = enough_at(held.values.T, CHANCES)
        before, self.record = (
            RegionalCounts(part.values.T[self.sites], years_of(part), self.regions, self.chances)
            for part in (fitted, held)
        )
        lengths = [np.isfinite(part.values).any(axis=1).sum() for part in (fitted, held)]
        self.counting = before.observed * lengths[1] / lengths[0]

    def predicted(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and deviation of each expected count."""
        columns = fit.network.stations.index.get_indexer(self._held.stations.index[self.sites])
        draws = draws_of(fit, _DRAWS).select(columns)
        clock = None if draws.clock is None else clock_of(self._held.times, self._held.timeline)
        each = int(np.clip(self.record.affordable(_COST) // len(draws), *_EACH))
        counts = self.record.simulated(draws, each, clock, self._rng)
        between, within = counts.mean(axis=1).var(axis=0), counts.var(axis=1, ddof=1).mean(axis=0)
        return counts.mean(axis=(0, 1)), np.sqrt(np.maximum(between - within / each, 0))

    def deviance(self, predicted: np.ndarray) -> np.ndarray:
        """Poisson's."""
        return 2 * special.kl_div(self.record.observed, np.maximum(predicted, FLOOR))

    def mean(self, values: np.ndarray) -> float:
        """With the four kinds of region weighed alike."""
        return float(np.mean([values[:, self.regions.kind == kind].mean() for kind in KINDS]))

    def score(self, predicted: np.ndarray) -> float:
        """The mean deviance, over that of counting. Lower is better; a true model's is near 1/2."""
        return self.mean(self.deviance(predicted)) / self.mean(self.deviance(self.counting))
