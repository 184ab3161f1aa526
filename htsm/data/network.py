"""A station network: readings, times and stations, already checked."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Readings of one variable at fixed stations.

    Attributes:
        values: floats, (replicates, sites); NaN where missing.
        times: one label for each replicate; a `DatetimeIndex` when they are dates.
        stations: indexed by text id, in the order of the columns of `values`. It has the
            columns `lon` and `lat` or `x` and `y`; any others are covariates or labels.
        time_covariates: numeric columns, with one row for each replicate, or None.
        variable: what was measured, if known.
        units: its units, if known.
        notes: what was assumed, changed or dropped on the way here, in sentences.
    """

    values: np.ndarray
    times: pd.Index
    stations: pd.DataFrame
    time_covariates: pd.DataFrame | None = None
    variable: str = ""
    units: str = ""
    notes: tuple[str, ...] = field(default=())

    @property
    def station_ids(self) -> list[str]:
        return list(self.stations.index)

    @property
    def geographic(self) -> bool:
        """Whether positions are longitudes and latitudes."""
        return "lon" in self.stations.columns and "lat" in self.stations.columns

    @property
    def positions(self) -> np.ndarray:
        """(sites, 2): lon and lat in degrees, or x and y."""
        return self.stations[["lon", "lat"] if self.geographic else ["x", "y"]].to_numpy(float)

    def __repr__(self) -> str:
        replicates, sites = self.values.shape
        missing = int(np.isnan(self.values).sum())
        return f"Network({sites} sites, {replicates} replicates, {missing} missing values)"
