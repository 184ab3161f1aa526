"""Margins between the stations, with the uncertainty of both the fit and the interpolation."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.spatial import KDTree

from htsm.analysis import arguments
from htsm.analysis.kriging import Kriging
from htsm.analysis.local_margins import PARAMETERS, LocalMargins, station_margins
from htsm.analysis.notes import Notes
from htsm.analysis.places import Places, resolve_places
from htsm.analysis.summaries import check_interval, summarise
from htsm.errors import InputError
from htsm.margins.covariates import covariate_names, station_covariates
from htsm.spatial.gaussian_fields import GaussianFields

if TYPE_CHECKING:
    from htsm.inference.result import Fit

Transform = Callable[[np.ndarray], np.ndarray]

# Each parameter is kriged on a scale where it is unbounded.
_SCALES: dict[str, tuple[Transform, Transform]] = {
    "threshold": (np.asarray, np.asarray),
    "scale": (np.log, np.exp),
    "shape": (np.asarray, np.asarray),
    "prob_below": (special.logit, special.expit),
}
_LONG_NAMES = {
    "threshold": "threshold",
    "scale": "generalized Pareto scale",
    "shape": "generalized Pareto shape",
    "prob_below": "chance of a reading at or below the threshold",
}


class Interpolated(NamedTuple):
    """Attributes:
    margins: at the places, one for each date.
    fitted, left_out: the stations' typical margins at the first date, as one draw; and the
        same with each station predicted from the others.
    """

    margins: list[LocalMargins]
    fitted: LocalMargins
    left_out: LocalMargins

    def error(self, quantity: Callable[[LocalMargins], np.ndarray]) -> float:
        """The root mean square leave-one-out error."""
        return float(np.sqrt(np.mean((quantity(self.left_out) - quantity(self.fitted)) ** 2)))

    def state_error(self, error: float, what: str, notes: Notes) -> None:
        if not error:
            return
        scale = float(np.median(self.fitted.scale))
        units = f" {notes.network.units}".rstrip()
        sentence = f"Leaving out each station in turn, {what} is missed by {error:.3g}{units} (RMS)"
        if error <= scale:
            notes.add(f"{sentence}.")
        else:
            notes.warn(
                f"{sentence}, which is more than the tail's scale of {scale:.3g}{units}. Trust "
                "the map only near stations, or add a covariate such as elevation."
            )

    def state_threshold_error(self, notes: Notes) -> float:
        error = self.error(lambda margins: margins.threshold)
        self.state_error(error, "the threshold", notes)
        return error


def trend_terms(
    fit: "Fit", places: Places, covariates: Iterable[str] | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The trend's terms at the stations and at the places."""
    known = station_covariates(fit.network)
    if covariates is None:
        fitted = [name for name in fit.peaks.margins.scale_covariates if name in known]
        covariates = [name for name in fitted if name in places.table]
        for name in sorted({*fitted} - {*covariates}):
            notes.warn(f"The scale was fitted on {name!r}, which the places lack. Add it to them.")
    at_stations, at_places = [np.ones(len(places.stations))], [np.ones(len(places))]
    for name in covariate_names(fit.network, covariates):
        if name not in known:
            raise InputError(f"The covariate {name!r} varies in time, not in space. Use `at`.")
        if name not in places.table:
            raise InputError(f"The places have no {name!r}. Add it as a column, or from a raster.")
        values = pd.to_numeric(places.table[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if not np.isfinite(values).all():
            raise InputError(
                f"The covariate {name!r} has no value at {(~np.isfinite(values)).sum()} of "
                f"{len(values)} places. Fill them in, or leave those places out."
            )
        centre, spread = known[name].mean(), known[name].std()
        if name == "lon":
            values = values - 360 * np.round((values - centre) / 360)
        beyond = np.abs(values - np.clip(values, known[name].min(), known[name].max())) > spread
        if beyond.any():
            notes.warn(f"At {beyond.sum()} places {name!r} is far outside its range at stations.")
        at_stations.append((known[name] - centre) / spread)
        at_places.append((values - centre) / spread)
        notes.add(f"Margins between the stations follow {name!r}.")
    return np.column_stack(at_stations), np.column_stack(at_places)


def interpolate(
    fit: "Fit",
    dates: list[LocalMargins],
    places: Places,
    covariates: Iterable[str] | None,
    rng: np.random.Generator,
    notes: Notes,
) -> Interpolated:
    """Krige each draw, and add a draw of the kriging error that all dates share.

    A place on a station takes that station's margins.
    """
    typical: dict[str, Any] = {
        name: np.median(values, axis=1, keepdims=True)
        for name, values in dates[0].parameters.items()
    }
    fitted = replace(dates[0], **typical)
    if places.on_station.all():
        return Interpolated([margins.sites(places.nearest) for margins in dates], fitted, fitted)
    design, new_design = trend_terms(fit, places, covariates, notes)
    _warn_if_remote(places, notes)
    count, draws = len(design), dates[0].threshold.shape[1]
    results: list[dict[str, Any]] = [{} for _ in dates]
    left_out, errors = dict(typical), None
    for name, (forward, back) in _SCALES.items():
        values = [forward(getattr(margins, name)) for margins in dates]
        if not any(np.ptp(value, axis=-1).any() for value in values):
            for result, value in zip(results, values, strict=True):
                result[name] = np.broadcast_to(
                    back(value[..., :1]), (len(value), draws, len(places))
                )
            continue
        if count < design.shape[1] + 3:
            raise InputError(
                f"Margins cannot be interpolated from {count} stations with "
                f"{design.shape[1] - 1} covariates. Use fewer covariates, or joint margins."
            )
        kriging = Kriging.fit(places.stations, design, forward(typical[name]).mean(axis=(0, 1)))
        left_out[name] = back(kriging.leave_one_out(forward(typical[name])))
        # A simulated surface, less its own kriging, has the law of the kriging error.
        errors = errors or GaussianFields(np.concatenate([places.stations, places.coordinates]))
        normals = rng.standard_normal((draws, errors.wanted))
        surface = np.sqrt(kriging.variance) * errors.sample(kriging.correlation, normals)
        for result, value in zip(results, values, strict=True):
            distinct = value if np.ptp(value, axis=0).any() else value[:1]
            new = kriging.predict(distinct - surface[:, :count], places.coordinates, new_design)
            new += surface[:, count:]
            new[..., places.on_station] = distinct[..., places.nearest[places.on_station]]
            result[name] = np.broadcast_to(back(new), (len(value), draws, len(places)))
    margins = [
        replace(date, station=places.nearest, **result)
        for date, result in zip(dates, results, strict=True)
    ]
    return Interpolated(margins, fitted, replace(fitted, **left_out))


def _warn_if_remote(places: Places, notes: Notes) -> None:
    radius = np.linalg.norm(places.stations - places.stations.mean(axis=0), axis=1).max()
    remote = KDTree(places.stations).query(places.coordinates)[0] > radius
    if remote.any():
        notes.warn(
            f"{remote.sum()} of {len(places)} places are farther from every station than the "
            "network's own radius. Check their coordinates: the fit says little about them."
        )


def margins(
    fit: "Fit",
    places: Any = None,
    *,
    covariates: Iterable[str] | None = None,
    at: Any = None,
    interval: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> xr.Dataset:
    """The threshold and the tail's parameters at the stations, or interpolated between them.

    Args:
        places: a table of points, a network, or a `grid`; by default the stations.
        covariates: station columns that the margins follow, such as elevation. The places
            need them too. By default, those on which the scale was fitted.
        at: a year, a date or a dict of time covariates.

    Returns:
        `threshold`, `scale`, `shape` and `prob_below`, each with `_lower` and `_upper`, and
        with its leave-one-out error as the attribute `leave_one_out_error`.
    """
    notes, interval = Notes(fit), check_interval(interval)
    where, rng = resolve_places(fit.network, places), arguments.generator(seed)
    dates = station_margins(fit, fit._posterior.draws(arguments.count(draws, "draws")), notes, at)
    found = interpolate(fit, dates, where, covariates, rng, notes)
    found.state_threshold_error(notes)
    result = xr.Dataset(attrs=notes.attributes(interval=interval, at=at))
    for name in PARAMETERS:
        facts = {
            "long_name": _LONG_NAMES[name],
            "units": fit.network.units if name in ("threshold", "scale") else "1",
            "leave_one_out_error": found.error(attrgetter(name)),
        }
        summary = summarise(getattr(found.margins[0], name).mean(axis=0), interval, name)
        result.update({key: where.label(value, **facts) for key, value in summary.items()})
    return result
