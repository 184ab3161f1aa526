"""Simulation at new places: of any replicate, or of one in the record."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import psutil
import xarray as xr
from scipy import stats

from htsm.analysis import arguments
from htsm.analysis.interpolation import interpolate
from htsm.analysis.local_margins import LocalMargins, margins_in_replicates, station_margins
from htsm.analysis.notes import Notes
from htsm.analysis.places import Places, resolve_places
from htsm.analysis.process import Process, processes
from htsm.analysis.summaries import check_interval, summarise
from htsm.console import progress
from htsm.errors import InputError
from htsm.margins.peaks import CENSORED, EXCEEDANCE
from htsm.spatial.gaussian_fields import GaussianFields

if TYPE_CHECKING:
    from htsm.inference.result import Fit


def find_replicate(times: pd.Index, time: Any) -> int:
    """The row of the record with this time label."""
    labels = times.astype(str)
    rows = np.flatnonzero(labels == str(time))
    if not len(rows) and isinstance(times, pd.DatetimeIndex):
        try:
            rows = np.flatnonzero(times.tz_localize(None) == pd.Timestamp(str(time)))
        except ValueError:
            rows = rows[:0]
    if not len(rows):
        raise InputError(
            f"The record has no replicate at {time}. Give one of its times, which run from "
            f"{labels[0]} to {labels[-1]}."
        )
    return int(rows[0])


class FieldsGivenStations:
    """Z at the places, given Z at the stations. A place on a station takes its value."""

    def __init__(self, places: Places) -> None:
        self.places, self.apart = places, ~places.on_station
        self.fields = GaussianFields(places.coordinates[self.apart], places.stations)

    def sample(
        self, process: Process, given: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        z = np.tile(given[self.places.nearest], (count, 1))
        if self.apart.any():
            normals = rng.standard_normal((count, self.fields.wanted))
            z[:, self.apart] = self.fields.sample(process.correlation, normals, given)
        return z


def readings(process: Process, margins: LocalMargins, x: np.ndarray) -> np.ndarray:
    """X on the scale of the data, under the margins of one draw; NaN where it is censored."""
    above = x > process.level(1 - margins.prob_below[0])
    log_chance = np.broadcast_to(np.log1p(-margins.prob_below[0]), x.shape).copy()
    log_chance[above] = np.minimum(process.log_sf(x[above]), log_chance[above])
    return np.where(above, margins.value(log_chance)[0], np.nan)


def _keep_to_the_record(
    process: Process,
    margins: LocalMargins,
    smooth: np.ndarray,
    x: np.ndarray,
    record: np.ndarray,
    kind: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """At a station that reported, the nugget is no longer free: change `x` to agree."""
    above, below = kind == EXCEEDANCE, kind == CENSORED
    chance = margins.sites(above).chance(record[above])[0, 0]
    x[:, above] = process.level(np.maximum(chance, 1e-30))
    wall, tau = process.level(1 - margins.prob_below[0, 0, below]), max(process.tau, 1e-10)
    room = np.clip((wall - smooth[:, below]) / tau, -30, 30)
    nugget = tau * stats.truncnorm.ppf(rng.random(room.shape), -np.inf, room)
    x[:, below] = np.minimum(smooth[:, below] + nugget, wall)


def simulate_fields(
    fit: "Fit",
    places: Any = None,
    *,
    given: Any = None,
    fields: int = 200,
    covariates: Iterable[str] | None = None,
    at: Any = None,
    interval: float = 0.95,
    draws: int = 50,
    seed: int = 0,
) -> xr.Dataset:
    """Simulate the process at any places: a new replicate, or what happened in an observed one.

    Args:
        places: a table of points, a network, or a `grid`; by default the stations.
        given: a time in the record. The fields then agree with the stations at that time.
        fields: how many to simulate. They are shared among `draws` posterior draws.
        covariates: station columns that the margins follow, as in `margins`.
        at: for new replicates, a year, a date or a dict of time covariates.

    Returns:
        For each field: `latent`, which is X; `value`, on the scale of the data, NaN at or below
        the threshold; and `censored`, which marks those. Over the fields: `threshold`,
        `chance_above` it, and the median `estimate` with `lower` and `upper`, each NaN where it
        falls among the censored values.
    """
    notes, interval = Notes(fit), check_interval(interval)
    where, rng = resolve_places(fit.network, places), arguments.generator(seed)
    fields = arguments.count(fields, "the number of fields")
    _check_memory(fields, len(where) if where.inside is None else where.inside.size)
    if given is not None and at is not None:
        raise InputError("An observed time has its own covariates. Give `given` or `at`, not both.")
    row = None if given is None else find_replicate(fit.network.times, given)
    posterior = fit._posterior.draws(
        min(arguments.count(draws, "draws"), fields), latent=row is not None
    )
    if row is None:
        dates = station_margins(fit, posterior, notes, at)
        free = GaussianFields(where.coordinates)
    else:
        dates = [margins_in_replicates(fit, posterior, [row])]
        bound = FieldsGivenStations(where)
        record = fit.network.values[row, where.nearest]
        kind = np.where(where.on_station, np.asarray(fit.peaks.kind)[row, where.nearest], -1)
    found = interpolate(fit, dates, where, covariates, rng, notes)
    error, margins = found.state_threshold_error(notes), found.margins[0]

    latent, value = np.empty((2, fields, len(where)))
    draw = np.arange(fields) % len(posterior.index)
    for index, process in progress(enumerate(processes(posterior)), "Simulating fields"):
        count = int(np.sum(draw == index))
        own = margins.draw(index, rng.integers(margins.moments, size=count))
        if row is None:
            z = free.sample(process.correlation, rng.standard_normal((count, len(where))))
            x = process.noisy(process.radii(count, rng), z, rng)
        else:
            assert posterior.field is not None and posterior.radial is not None
            z = bound.sample(process, np.asarray(posterior.field[index, row]), count, rng)
            smooth = float(posterior.radial[index, row]) * process.link(z)
            x = smooth + process.tau * rng.standard_normal(z.shape)
            _keep_to_the_record(process, own, smooth, x, record, kind, rng)
        latent[draw == index], value[draw == index] = x, readings(process, own, x)
    if row is not None:
        value[:, kind == EXCEEDANCE] = record[kind == EXCEEDANCE]

    censored, units = np.isnan(value), fit.network.units
    name = fit.network.variable or "value"
    variables = {
        "latent": where.label(latent, "field", long_name="latent process X", units="1"),
        "value": where.label(value, "field", long_name=name, units=units),
        "censored": where.label(censored, "field", long_name="at or below the threshold"),
        "threshold": where.label(
            np.median(margins.threshold, axis=(0, 1)),
            long_name="threshold",
            units=units,
            leave_one_out_error=error,
        ),
        "chance_above": where.label(
            1 - censored.mean(axis=0), long_name="chance of exceeding the threshold", units="1"
        ),
    }
    value = np.where(censored, -np.inf, value)
    for key, summary in summarise(value, interval).items():
        summary = np.where(np.isneginf(summary), np.nan, summary)
        variables[key] = where.label(summary, long_name=name, units=units)
    time = None if row is None else fit.network.times.astype(str)[row]
    coords = {"field": np.arange(fields), "draw": ("field", np.asarray(posterior.index)[draw])}
    return xr.Dataset(variables, coords, notes.attributes(interval=interval, given=time, at=at))


def _check_memory(fields: int, cells: int) -> None:
    needed, available = 56 * fields * cells, psutil.virtual_memory().available
    if needed > available:
        raise InputError(
            f"{fields:,} fields of {cells:,} places need {needed / 1e9:.1f} GB, and "
            f"{available / 1e9:.1f} GB is free. Ask for fewer fields or a coarser grid."
        )
