"""A stochastic event set: the extremes of many simulated years, at any places."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from htsm import memory
from htsm.answers import arguments
from htsm.answers.events import files, simulation
from htsm.answers.events.far_tail import REMEDY, FarTail
from htsm.answers.events.years import Year, dates, spell_share
from htsm.answers.export import with_conventions
from htsm.answers.places.margins import interpolate
from htsm.answers.places.places import Places, resolve_places
from htsm.answers.question import Question, chances, resolve_per_year
from htsm.answers.threads import on_one_thread
from htsm.console import progress
from htsm.errors import InputError
from htsm.files import check_writable, replacing
from htsm.results.draws import Draws
from htsm.results.fit import Fit

_MOST_VALUES = 5e8  # in a set whose events the user has not defined
_MOST_MARGINS, _FEWEST_DRAWS, _MOST_DRAWS = 4e6, 20, 200
_AXES = {"lon": "longitude", "lat": "latitude"}
_TITLES = {
    "event_id": "number of the event",
    "year": "simulated year",
    "month": "month of its first replicate",
    "day": "day of its first replicate",
    "date": "days since the start of year 1, from 1",
    "duration": "replicates in the event",
    "draw": "posterior draw",
    "peak": "highest intensity at any place",
    "frequency": "times a year",
}


def _trigger(
    question: Question, watched: Draws, period: Any, per_year: float, values: float
) -> tuple[float | None, float]:
    """The chance of the level that makes an event, and about how many `values` are then kept."""
    rate = 1 - float(np.median(question.peaks.prob_below))
    least = simulation.least_chances(watched, question.rng)
    if period is None and values * np.mean(least < rate) > _MOST_VALUES:
        period = float(f"{1 / per_year / np.quantile(least, _MOST_VALUES / values):.2g}")
        period = max(period, 1.1) if question.law == "gev" else period
        question.warn(
            "Every replicate that passes a threshold would be too many to keep, so an event must "
            f"pass a {period:g}-year level. Choose that with period (--period)."
        )
    chance, what = None, "threshold"
    if period is not None:
        period = arguments.number(period, "the period", 0)
        chance, what = (
            chances(np.array([period]), per_year, question.law)[0],
            f"{period:g}-year level",
        )
    question.note(
        f"An event is a replicate in which some place passes its own {what}. Milder ones are left "
        "out, and with them any damage that they do."
    )
    return chance, values * max(float(np.mean(least < (chance or rate))), 1 / len(least))


def _laid_out(where: Places, values: np.ndarray, question: Question) -> xr.DataArray:
    about = {"long_name": question.network.variable or "intensity", "units": question.network.units}
    found = where.label(values, "time", **about).astype(np.float32)
    return found.rename(_AXES) if question.network.geographic else found


def _watch(question: Question, tail: FarTail, table: dict[str, np.ndarray], draws: Draws) -> None:
    if not len(table["peak"]):
        raise InputError("These years held no event. Ask for more years, or a shorter period.")
    far, top = table["peak"] > tail.far, int(np.argmax(table["peak"]))
    if far.any() and tail.bound is None:
        shapes = draws.margins[0].parameters.get("shape", np.zeros((1, len(draws), 1)))
        most = shapes[0].max(axis=1)
        own = most[np.isin(draws.index, table["draw"][top])].max()
        question.warn(
            f"{far.sum():,} of the {len(far):,} events hold {tail.in_words}. They come from "
            f"{len(np.unique(table['draw'][far]))} of the {len(draws)} draws. The highest, "
            f"{tail.shown(table['peak'][top])}, is from a draw whose largest shape is {own:.2f}, "
            f"against {np.median(most):.2f} in a typical one. {REMEDY}"
        )


@on_one_thread
def event_set(
    fit: Fit,
    years: int,
    places: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    oasis: str | os.PathLike[str] | None = None,
    period: float | None = None,
    upper_bound: float | None = None,
    per_year: float | None = None,
    covariates: Iterable[str] | None = None,
    at: Any = None,
    draws: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Simulate so many years, and keep their events. With persistence an event is a whole spell.

    Args:
        places: a table of points, a network, or a `grid`; by default the stations.
        output: a NetCDF file that CLIMADA reads. It is written as the events come, in little
            memory, and the result is then opened from it.
        oasis: a folder for the same events as Oasis's footprint, occurrence and event files.
        period: keep a replicate if some place passes its own level for so many years. By default,
            if one passes its threshold, unless that would keep over 500 million values.
        upper_bound: a physical limit, at which each place's law is truncated.
        per_year, covariates, at: as in `return_levels`.
        draws: posterior draws, each for a block of the years: 200, or fewer for very many places.

    Returns:
        The `intensity` by event, along `time`, and by place. For each event: its `event_id`,
        `year`, `month`, `day`, ordinal `date`, `duration`, `frequency` a year, `peak` and `draw`.
    """
    question = Question(fit, seed=seed, at=at, counts_spells=True)
    years, where = (
        arguments.count(years, "the number of years"),
        resolve_places(fit.network, places),
    )
    path = None if output is None else check_writable(output)
    if path is not None and path.suffix.lower() != ".nc":
        raise InputError(f"Cannot write {path.name}. End its name in .nc.")
    tail, per_year = FarTail(question, upper_bound), resolve_per_year(per_year, question)
    if draws is None:
        moments = question.dated_draws(1).margins[0].size("moment")
        draws = int(np.clip(_MOST_MARGINS / moments / len(where), _FEWEST_DRAWS, _MOST_DRAWS))
    posterior = question.dated_draws(min(arguments.count(draws, "draws"), years))
    found = interpolate(question, posterior, where, covariates, question.rng)
    found.state_threshold_error(question)
    posterior, watched = found.draws, simulation.watched_places(where.coordinates)
    empty = _laid_out(where, np.empty((0, len(where))), question)
    values = float(years * per_year * np.prod(empty.shape[1:]))
    chance, values = _trigger(question, posterior.select(watched), period, per_year, values)
    if len(watched) < len(where):
        question.note(f"That is judged at {len(watched)} of the places, spread over the region.")
    share = spell_share(fit, question)
    question.note(
        f"The years are shared among {len(posterior)} draws of the parameters, in blocks."
    )
    if path is None and oasis is None and 12 * values > memory.available():
        raise InputError(
            f"These events need about {12 * values / 1e9:.1f} GB of memory. Give `output`, and "
            "they will go straight to that file."
        )
    year = Year(fit.network, per_year)
    simulator = simulation.EventSimulator(
        where.coordinates, watched, year, tail, chance, share, question.rng
    )
    ends = np.linspace(0, years, len(posterior) + 1).round().astype(int)

    with ExitStack() as held:
        kept: list[np.ndarray] = []
        append, tables = (kept.append if oasis is None else lambda _: None), None
        if oasis is not None:
            tables = files.Oasis.at(Path(oasis).expanduser(), where, fit.peaks, values, held)
        if path is not None:
            files.check_room(path.parent, 4 * values)
            temporary = held.enter_context(replacing(path))
            writing = held.enter_context(ExitStack())
            append = writing.enter_context(files.intensities(temporary, empty))
        rows, done = [], 0
        for k, draw in progress(enumerate(posterior), "Simulating years", logged=True):
            for batch in simulator.events(draw, ends[k], ends[k + 1]):
                ids = done + 1 + np.arange(len(batch.year))
                append(where.laid_out(batch.intensity))
                if tables:
                    tables.append(ids, batch.intensity)
                own = np.full(len(ids), posterior.index[k])
                rows.append([ids, *batch[1:], own, batch.intensity.max(axis=1)])
                done = ids[-1]
        names = "event_id", "year", "phase", "duration", "draw", "peak"
        table = {k: np.concatenate([row[j] for row in rows] or [[]]) for j, k in enumerate(names)}
        _watch(question, tail, table, posterior)
        table["year"] += 1
        table |= dates(table["year"], table.pop("phase")) | {"frequency": np.full(done, 1 / years)}
        variables = {k: ("time", table[k], {"long_name": title}) for k, title in _TITLES.items()}
        facts = {"years": years, "per_year": per_year, "upper_bound": tail.bound, "interval": None}
        coords = dict(empty.coords) | {"time": ("time", table["event_id"], {"long_name": "event"})}
        result = xr.Dataset(variables, coords, question.attributes(**facts))
        if tables:
            tables.finish(result)
        if path is not None:
            writing.close()
            with_conventions(result).to_netcdf(temporary, "a", engine="h5netcdf")
    if path is not None:
        return xr.open_dataset(path, engine="h5netcdf", cache=False)
    if not kept:
        return result
    whole = {"intensity": (empty.dims, np.concatenate(kept), empty.attrs)}
    return result.assign(whole)[["intensity", *_TITLES]]
