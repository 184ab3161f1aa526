"""The record against records simulated from its fit: a posterior predictive check.

A simulated record has the real one's gaps, and is censored as that was: each station gets a
threshold of its own, which as many of its readings pass. So both have the same errors from
thresholds that were estimated, and the margins play no other part.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from htsm.margins.censoring.peaks import EXCEEDANCE, MISSING, Peaks, at_cells
from htsm.results.draws import Draws

DRAWS, RANGE = 50, 0.99
_RECORDS, _CELLS, _STATIONS = 400, 100_000, (30, 150)
_PAIR_SHARES, _FEWEST_PAIRS = np.array([0.05, 0.2, 0.5, 0.8]), 6
_SHARES = {"a tenth": 0.1, "a quarter": 0.25, "half": 0.5}
_LEVELS = "their thresholds", "the top third of their exceedances"
_TRY_REACH = " The model ties the whole region together: --reach lets dependence end."
_FEWEST_HIGH = 3  # at a typical station, for the second level to be compared


class _Measures:
    """Of records with these gaps, (replicates, sites). Only stations that report are counted."""

    def __init__(self, seen: np.ndarray, coordinates: np.ndarray) -> None:
        distance = cdist(coordinates, coordinates)
        apart = distance[np.triu_indices(len(distance), 1)]
        inner = np.quantile(apart, _PAIR_SHARES[_PAIR_SHARES * len(apart) >= _FEWEST_PAIRS])
        self.edges = np.unique([*inner, apart.max()])
        self._classes = np.searchsorted(self.edges, distance)
        np.fill_diagonal(self._classes, len(self.edges))
        classes = self._classes == np.arange(len(self.edges))[:, None, None]
        self._partners = (seen @ classes.astype(np.float32)).reshape(len(classes), -1)
        self._needed = np.maximum(np.outer(list(_SHARES.values()), seen.sum(axis=1)), 2)

    def __call__(self, above: np.ndarray) -> np.ndarray:
        """Chi in each class of distance, and then the count for each share."""
        cells = sparse.csr_array(above, dtype=np.float32)
        both = np.bincount(self._classes.ravel(), (cells.T @ cells).toarray().ravel())[:-1]
        chi = both / np.maximum(self._partners[:, np.flatnonzero(above)].sum(axis=1), 1)
        return np.append(chi, (above.sum(axis=1) >= self._needed - 1e-9).sum(axis=1))


def _levels(peaks: Peaks) -> list[np.ndarray]:
    """The cells above each of `_LEVELS`. Tied readings stay together."""
    above, cells = np.asarray(peaks.kind) == EXCEEDANCE, peaks.exceedances
    row, site, low = (np.asarray(x)[cells.valid] for x in (cells.replicate, cells.site, cells.low))
    size = pd.Series(low - at_cells(peaks.threshold, row, site))
    if peaks.margins.time_covariates:
        size /= peaks.margins.scale_at(row, site)
    high = np.zeros_like(above)
    high[row, site] = (-size).groupby(site).rank(method="max", pct=True) <= 1 / 3 + 1e-9
    return [above, high] if np.median(high.sum(axis=0)) >= _FEWEST_HIGH else [above]


class Comparison(NamedTuple):
    """
    Attributes:
        table: a row for each `level` and each class of distance (up to `longest`) or `share`, with
            what was `observed`, and the `expected` median with its `lower` and `upper` ends.
        units: of distance.
        stations: how many were used. A large network is sampled.
        has_reach: whether the model does.
    """

    table: pd.DataFrame
    units: str
    stations: int
    has_reach: bool = False

    @property
    def missed(self) -> pd.Series:
        table = self.table
        return (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])

    def distances(self, shortest: float, longest: float) -> str:
        low, high = (f"{float(f'{end:.2g}'):g}" for end in (shortest, longest))
        span = f"up to {high}" if shortest == 0 else f"{low} to {high}"
        return f"{span} {self.units}".strip()

    def sentences(self) -> list[str]:
        """One for each way in which the model misses, at the level where it misses most."""
        table, found = self.table[self.missed], []
        gap = table["observed"] - table["expected"]
        table = table.assign(size=gap.abs() / (table["upper"] - table["lower"] + 1e-9))
        for (counted, more), rows in table.groupby([table["share"] != "", gap > 0]):
            worst = rows.loc[rows["size"].idxmax()]
            rows = rows[rows["level"] == worst["level"]]
            often, risk = ("more", "low") if more else ("less", "high")
            style = "{:.0f}" if counted else "{:.2f}"
            seen, low, high = (style.format(worst[k]) for k in ("observed", "lower", "upper"))
            if counted:
                shares = " or ".join(rows["share"])
                what = f"At least {shares} of the stations pass {worst['level']} at once"
                figure = f"{seen} replicates" + f" for {worst['share']}" * (len(rows) > 1)
            else:
                span = self.distances(rows["shortest"].min(), rows["longest"].max())
                what = f"Stations {span} apart pass {worst['level']} together"
                at = f" at {self.distances(worst['shortest'], worst['longest'])}"
                figure = f"chi is {seen}" + at * (len(rows) > 1)
            wide = counted or rows["longest"].max() == self.table["longest"].max()
            remedy = _TRY_REACH if wide and not more and not self.has_reach else ""
            found.append(
                f"{what} {often} often than the model expects ({figure}, against {low} to {high}), "
                f"so the risk of that may be too {risk}.{remedy}"
            )
        return found or [
            "Records simulated from the fit match the real one in how often pairs of stations, at "
            "each distance, and a tenth, a quarter and half of all stations exceed at once."
        ]


def compare_records(peaks: Peaks, draws: Draws, seed: int = 0) -> Comparison:
    rng, seen = np.random.default_rng(seed), np.asarray(peaks.kind) != MISSING
    most = int(np.clip(_CELLS / len(seen), *_STATIONS))
    sites = np.sort(rng.permutation(np.flatnonzero(seen.any(axis=0)))[:most])
    seen, levels = seen[:, sites], [above[:, sites] for above in _levels(peaks)]
    measures, simulated = _Measures(seen, draws.coordinates[sites]), []
    for draw in draws.select(sites):
        for _ in range(-(-_RECORDS // len(draws))):
            x = np.where(seen, -draw.simulate(len(seen), rng, clock=draws.clock), np.inf)
            ordered = np.vstack([np.full(len(sites), -np.inf), np.sort(x, axis=0)])
            cuts = (ordered[above.sum(axis=0), np.arange(len(sites))] for above in levels)
            simulated.append(np.concatenate([measures(x <= cut) for cut in cuts]))
    edges, outside = measures.edges, (1 - RANGE) / 2
    pairs = pd.DataFrame({"shortest": np.append(0, edges[:-1]), "longest": edges, "share": ""})
    rows = pd.concat([pairs, pd.DataFrame({"share": list(_SHARES)})])
    table = pd.concat([rows.assign(level=name) for name in _LEVELS[: len(levels)]])
    table = table.reset_index(drop=True).assign(
        observed=np.concatenate([measures(above) for above in levels]),
        expected=np.median(simulated, axis=0),
        lower=np.quantile(simulated, outside, axis=0, method="lower"),
        upper=np.quantile(simulated, 1 - outside, axis=0, method="higher"),
    )
    units, reach = "km" * peaks.margins.network.geographic, draws.processes[0].extensions.reach
    return Comparison(table, units, len(sites), reach is not None)
