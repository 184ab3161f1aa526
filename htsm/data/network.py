"""A station network: readings, times and stations, already checked."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from htsm.data import blocks, covariates, positions, selection, storms
from htsm.data.readers.settings import Settings
from htsm.data.station_data import StationData


class Network(StationData):
    """Readings of one variable at fixed stations.

    Each method of preparation returns a new network, with a note of what it did.

    Attributes:
        values: floats, (replicates, sites); NaN where missing.
        times: one label for each replicate; a `DatetimeIndex` when they are dates, or text
            such as "2090-02-30 00:00:00" on a calendar with days that dates lack.
        stations: indexed by text id, in the order of the columns of `values`. It has the
            columns `lon` and `lat` or `x` and `y`; any others are covariates or labels.
            Where the source gave no positions, those columns are absent or NaN.
        time_covariates: numeric columns, with one row for each replicate, or None.
        variable: what was measured, if known.
        units: its units, if known.
        notes: what was assumed, changed or dropped on the way here, in sentences.
        season_limits: the first and last (month, day) given to `season`, or None.
        calendar: "standard", or a climate model's, such as "noleap" or "360_day".
        storms_per_year: the number of replicates in a year after `decluster`, or None.
    """

    def require_positions(self) -> None:
        """Refuse, by name, stations that have no position or share one with another."""
        positions.require_positions(self)

    def close_pairs(self, within: float | None = None) -> list[tuple[str, str, float]]:
        """Pairs of ids and their distance (km, or the units of x and y), closest first.

        By default, `within` is 2% of the median distance from a station to its nearest.
        """
        return positions.close_pairs(self, within)

    def select(
        self,
        *,
        keep: str | Iterable[str] | None = None,
        exclude: str | Iterable[str] | None = None,
        start: Any = None,
        end: Any = None,
        min_coverage: float | None = None,
    ) -> "Network":
        """Choose stations by id and a period (both ends included), then leave out the stations
        that have a value in less than the share `min_coverage` of the replicates."""
        return selection.select(self, keep, exclude, start, end, min_coverage)

    def season(self, start: str | int, end: str | int) -> "Network":
        """Keep part of each year: `season(6, 8)`, `season("nov", "mar")` or
        `season("12-15", "02-15")`. Later blocks start afresh with each season."""
        return selection.season(self, start, end)

    def shift(self, station: str, days: int) -> "Network":
        """Move one station's readings to later dates, or to earlier ones if `days` < 0."""
        return selection.shift(self, station, days)

    def block_maxima(self, length: int | str, *, block_coverage: float = 0.8) -> "Network":
        """Maxima over `length` days, a "month" or a "year" (after `season`, one season).

        A maximum is missing unless the share `block_coverage` of a full block was observed.
        """
        return blocks.block_maxima(self, length, block_coverage)

    def decluster(self, days: int) -> "Network":
        """One replicate for each storm over the whole network, with each station's peak in it.

        The storms' most severe times are more than `days` apart. Every reading belongs to one.
        """
        return storms.decluster(self, days)

    def sums(self, days: int, *, running: bool = False) -> "Network":
        """Sums over separate blocks of days or, if `running`, over the days up to each reading.

        A sum with any reading missing is missing.
        """
        return blocks.sums(self, days, running)

    def with_time_covariates(self, table: Any) -> "Network":
        """Add the numeric columns of a file or DataFrame, matched by date, month or year."""
        return covariates.with_time_covariates(self, table, Settings())

    def __repr__(self) -> str:
        replicates, sites = self.values.shape
        missing = int(np.isnan(self.values).sum())
        return f"Network({sites} sites, {replicates} replicates, {missing} missing values)"
