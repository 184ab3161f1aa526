"""The record against records simulated from its fit: a posterior predictive check.

A simulated record has the real one's gaps, and is censored as that was: each station gets a
threshold of its own, which as many of its readings pass. So both have the same errors from
thresholds that were estimated, and the margins play no other part.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from threadpoolctl import threadpool_limits

from htsm.margins.censoring.peaks import EXCEEDANCE, MISSING, Peaks, at_cells
from htsm.model.measures import Pairs, distance_edges, records_like, widespread
from htsm.results.draws import Draws

DRAWS, RANGE = 50, 0.99
_RECORDS = 400  # so that four lie outside the ranges
_CELLS, _STATIONS = 100_000, (30, 150)  # a larger record is sampled, down to the fewest stations
_PAIR_SHARES, _FEWEST_PAIRS = np.array([0.05, 0.2, 0.5, 0.8]), 6
_SHARES = {"a tenth": 0.1, "a quarter": 0.25, "half": 0.5}
_LEVELS = "their thresholds", "the top third of their exceedances"
_TRY_REACH = " The model ties the whole region together: --reach lets dependence end."
_FEWEST_HIGH = 3  # at a typical station, for the second level to be compared


def _levels(peaks: Peaks) -> np.ndarray:
    """How many of `_LEVELS` each cell is above; NaN in a gap. Tied readings stay together."""
    above, cells = np.asarray(peaks.kind) == EXCEEDANCE, peaks.exceedances
    row, site, low = (np.asarray(x)[cells.valid] for x in (cells.replicate, cells.site, cells.low))
    size = pd.Series(low - at_cells(peaks.threshold, row, site))
    if peaks.margins.time_covariates:
        size /= peaks.margins.scale_at(row, site)
    high = np.zeros_like(above)
    high[row, site] = (-size).groupby(site).rank(method="max", pct=True) <= 1 / 3 + 1e-9
    high &= np.median(high.sum(axis=0)) >= _FEWEST_HIGH
    return np.where(np.asarray(peaks.kind) == MISSING, np.nan, above + 1.0 * high)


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

    def saved(self) -> dict[str, Any]:
        """For the fit's record."""
        return self._asdict() | {"table": self.table.to_dict("list")}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Comparison":
        return cls(**saved | {"table": pd.DataFrame(saved["table"])})

    @property
    def missed(self) -> pd.Series:
        table = self.table
        return (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])

    def distances(self, shortest: float, longest: float) -> str:
        low, high = (f"{float(f'{end:.2g}'):g}" for end in (shortest, longest))
        span = f"up to {high}" if shortest == 0 else f"{low} to {high}"
        return f"{span} {self.units}".strip()

    def sentences(self) -> list[str]:
        return self.misses() or [
            "Records simulated from the fit match the real one in how often pairs of stations, at "
            "each distance, and a tenth, a quarter and half of all stations exceed at once."
        ]

    def misses(self) -> list[str]:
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
        return found


def _ranges(simulated: np.ndarray, counted: np.ndarray) -> dict[str, np.ndarray]:
    """Of measures (records, rows): ranges that hold all of a record's at once, with the chance
    `RANGE`. Each is so many deviations of the measure's square root, whose law is nearer normal."""
    roots = np.sqrt(simulated)
    # That of a Poisson count is 1/2. One that is nearly always 0 would otherwise have none.
    centre, spread = roots.mean(axis=0), np.maximum(roots.std(axis=0), np.where(counted, 0.5, 1e-6))
    width = spread * np.quantile((np.abs(roots - centre) / spread).max(axis=1), RANGE)
    lower, upper = np.maximum(centre - width, 0) ** 2, (centre + width) ** 2
    return {
        "expected": np.median(simulated, axis=0),
        "lower": np.where(counted, np.ceil(lower), lower),
        "upper": np.where(counted, np.floor(upper), np.minimum(upper, 1)),
    }


def compare_records(peaks: Peaks, draws: Draws, seed: int = 0) -> Comparison:
    rng, levels = np.random.default_rng(seed), _levels(peaks).T
    most = int(np.clip(_CELLS / levels.shape[1], *_STATIONS))
    sites = np.sort(rng.permutation(np.flatnonzero(np.isfinite(levels).any(axis=1)))[:most])
    levels, draws = levels[sites].astype(np.float32), draws.select(sites)
    seen, names = np.isfinite(levels), _LEVELS[: int(np.nanmax(levels, initial=1))]
    edges = distance_edges(pdist(draws.coordinates), _PAIR_SHARES, _FEWEST_PAIRS)
    pairs = Pairs(draws.coordinates, edges)

    def measures(record: np.ndarray) -> np.ndarray:
        """At each level, chi in each class of distance and then the count for each share."""
        found = []
        for above in (record > level for level in range(len(names))):
            both, one = pairs.count(above, above, seen).sum(axis=-1)
            found += [both / np.maximum(one, 1), widespread(above, seen, _SHARES.values())]
        return np.concatenate(found)

    simulated = records_like(levels, draws, -(-_RECORDS // len(draws)), draws.clock, rng)
    classes = pd.DataFrame({"shortest": pairs.shortest, "longest": pairs.longest, "share": ""})
    shares = pd.DataFrame({"shortest": 0.0, "longest": 0.0, "share": list(_SHARES)})
    rows = (part.assign(level=name) for name in names for part in (classes, shares))
    table = pd.concat(rows, ignore_index=True).assign(observed=measures(levels))
    with threadpool_limits(1):
        ranges = _ranges(np.array(list(map(measures, simulated))), table["share"].to_numpy() != "")
    units, reach = "km" * peaks.margins.network.geographic, draws.processes[0].extensions.reach
    return Comparison(table.assign(**ranges), units, len(sites), reach is not None)
