"""The risk that a station, or a share of a region, stays above a level for some time.

Weighted replicates in which the event happens are carried on one step at a time. Before each
step those that are left are resampled to their first number, so long spells stay in sight, and the
chances stay unbiased (fixed-effort splitting).
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from htsm.answers import arguments
from htsm.answers.places.margins import at_stations, interpolate
from htsm.answers.places.places import resolve_places
from htsm.answers.question import Question
from htsm.answers.risk import extents
from htsm.answers.risk.rare_events import SMALLEST_CHANCE, weighted_replicates
from htsm.answers.summaries import ratio, summarise
from htsm.answers.threads import on_one_thread
from htsm.console import progress
from htsm.data.network import Network
from htsm.data.time.calendars import DAY
from htsm.data.time.steps import clock_of, usual_step
from htsm.errors import InputError
from htsm.model.draw import Draw
from htsm.model.forcing import Forcing, Replicates, pick
from htsm.results.fit import Fit, extensions_of_fit

_COUNTED = (
    "The chance is that so many successive replicates, chosen beforehand, all see the event. The "
    "return period counts spells: each counts once, however long it lasts."
)
_INDEPENDENT = (
    "This fit takes replicates as independent, so its spells arise by chance alone. If the record "
    "has spells, fit it with persistence (--persistence)."
)
_LONGEST, _RUN_CELLS, _LONGEST_SEASON = 366, 1_000_000, 340


def lasting(
    forcing: Forcing,
    chances: np.ndarray,
    sizes: np.ndarray,
    extent: float,
    steps: int,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The chances that 1, 2, ..., `steps` successive replicates all reach the extent.

    `chances` are (moments, sites), and a spell stays at one moment.
    """
    draw, found = forcing.draw, np.zeros(steps)
    batches = list(weighted_replicates(draw, chances[None], sizes, count, rng, forcing))
    states = Replicates(
        *map(np.concatenate, zip(*(batch.replicates for batch in batches), strict=True))
    )
    weight = np.concatenate([batch.weight * (batch.extent[0] > extent) for batch in batches])
    moment = np.concatenate([batch.moment for batch in batches])
    levels = draw.process.isf(np.where(chances < SMALLEST_CHANCE, 0.0, chances))
    for step in range(steps):
        found[step] = weight.sum()
        if not found[step] or step == steps - 1:
            break
        rows = pick(weight, (np.arange(count) + rng.random()) / count)
        states, moment = forcing.later(states.take(rows)), moment[rows]
        weight = ((states.x > levels[moment]) @ sizes > extent) * (found[step] / count)
    return found


def _runs(
    draw: Draw, level: np.ndarray, sizes: np.ndarray, *asked: Any, rng: np.random.Generator
) -> np.ndarray:
    """(dates, runs, steps): independent runs of bounded size, whose spread shows their error."""
    (extent, steps, fields), forcing = asked, Forcing(draw, rng)
    runs = max(-(-fields * len(sizes) // _RUN_CELLS), 2)
    run = extent, steps, -(-fields // runs), rng
    each = [np.broadcast_to(m.sf(level), (m.size("moment"), len(sizes))) for m in draw.margins]
    return np.array([[lasting(forcing, x, sizes, *run) for _ in range(runs)] for x in each])


def _in_a_year(chance: np.ndarray, per_year: float, network: Network) -> np.ndarray:
    """Spells of at least each length, from the chances of one length more. A season cuts them."""
    starts, timeline = chance[..., :-1] - chance[..., 1:], network.timeline
    if timeline is None or not per_year * usual_step(timeline.ticks) < _LONGEST_SEASON * DAY:
        return per_year * starts
    room = per_year - np.arange(1, chance.shape[-1])
    return np.where(room >= 0, chance[..., :-1] + room * starts, 0.0)


def _recorded(network: Network, values: np.ndarray, levels: np.ndarray, share: float) -> Any:
    """The lengths of the record's spells, among the stations that report. A gap ends one."""
    reporting = (~np.isnan(values)).sum(axis=1)
    hit = (values > levels).sum(axis=1) > share * reporting
    joined = np.diff(clock_of(network.times, network.timeline)) <= 1 + 1e-9
    starts = hit & ~np.append(False, hit[:-1] & joined)
    return np.bincount(np.cumsum(starts)[hit])[1:], np.count_nonzero(reporting)


@on_one_thread
def spell_risk(
    fit: Fit,
    places: Any = None,
    *,
    level: Any = None,
    period: float | None = None,
    share: float | None = None,
    lengths: Any = (1, 2, 3, 5),
    per_year: float | None = None,
    covariates: Any = None,
    at: Any = None,
    versus: Any = None,
    interval: float = 0.95,
    fields: int | None = None,
    draws: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """How often a station, or a share of a region, exceeds in successive replicates.

    Args:
        places: one station id or several, or a `grid`; by default all the stations.
        level, period: as in `joint_risk`.
        share: of the stations, or of the grid's area, that must exceed in each replicate. One
            station needs none.
        lengths: the numbers of successive replicates.
        per_year, covariates, at, versus: as in `return_levels`.
        fields: how many to simulate at each step, shared among `draws` posterior draws. By
            default 8,000, or more for few places.

    Returns:
        By `length`: the posterior mean `chance` that so many successive replicates all see the
        event, and the `return_period` in years of a spell at least that long. The
        `extremal_index` at this level is one over a spell's mean length. Each has `_lower` and
        `_upper`. With `versus`, `chance_versus` and the `ratio` to it. At stations, the spells
        `observed` in the record's `replicates`.
    """
    question, network = Question(fit, interval, seed, at, versus, counts_spells=True), fit.network
    asked = np.unique([arguments.count(d, "a length") for d in np.ravel(lengths).tolist() or [0]])
    if asked[-1] > _LONGEST:
        raise InputError(f"Cannot follow {asked[-1]} replicates. Give lengths up to {_LONGEST}.")
    per_year = extents.year_length(level, period, per_year, question)
    posterior, columns = question.dated_draws(draws), None
    if isinstance(places, xr.Dataset):
        where = resolve_places(network, places)
        found = interpolate(question, posterior, where, covariates, question.rng)
        if period is None:
            found.state_threshold_error(question)
        posterior, sizes, ids = found.draws, where.table["area"].to_numpy(float), where.table.index
    else:
        columns = arguments.station_columns(network, places)
        posterior, ids = at_stations(question, posterior, columns), network.stations.index[columns]
        sizes = np.ones(len(columns))
    if share is None and len(sizes) > 1:
        raise InputError(
            f"Say what share of the {len(sizes)} places must exceed, such as 0.25, or name one "
            "station."
        )
    share = arguments.number(1 if share is None else share, "the share", 0)
    if share > 1:
        raise InputError(f"Cannot use {share:g} as the share. Give at most 1.")
    kind = "cells" if columns is None else "stations"
    levels = extents.levels_at(
        posterior.margins, list(ids), level, period, per_year, question, kind
    )
    fields = int(np.clip(1e6 / len(sizes), 8000, 400_000)) if fields is None else fields
    fields = -(-arguments.count(fields, "the number of fields") // len(posterior))
    question.note(_COUNTED)
    if "persistence" not in extensions_of_fit(fit):
        question.warn(_INDEPENDENT)

    least = share * (1 - 1e-9)
    each = progress(zip(posterior, levels, strict=True), "Simulating")
    run = least * sizes.sum(), asked[-1] + 1, fields
    runs = np.stack([_runs(*one, sizes, *run, rng=question.rng) for one in each], axis=1)
    chance = np.minimum(runs.mean(axis=2), 1)
    error = np.sqrt(runs.var(axis=2, ddof=1).mean(axis=1) / np.prod(runs.shape[1:3]))
    # Once a replicate can see the event, so can any number of them.
    error[~chance.any(axis=1) & chance.any(axis=(1, 2))[:, None]] = np.nan
    reached = extents.Reached(chance[None, ..., asked - 1], error[None, :, asked - 1])
    extents.note_rough(reached, question)
    table = extents.risk_columns(reached.chance[0], reached.error[0], None, question.interval)
    if np.isfinite(per_year):
        rates = _in_a_year(chance[0], per_year, network)[:, asked - 1]
        rates = np.where(np.isnan(table["chance"]), np.nan, rates)
        found_rates = summarise(rates, question.interval, "rate", mean=True)
        table |= extents.return_periods(found_rates, "rate", 1.0)
    index = 1 - ratio(chance[0, :, 1], chance[0, :, 0])
    table |= summarise(index, question.interval, "extremal_index", mean=True)
    table["simulation_error"] = table.pop("simulation_error")
    result = pd.DataFrame(table, index=pd.Index(asked, name="length"))
    if columns is not None:
        counted = extents.counted_levels(levels, columns, period, per_year, question)
        try:
            seen = _recorded(network, network.values[:, columns], counted, least)
            result["observed"], result["replicates"] = (seen[0] >= asked[:, None]).sum(1), seen[1]
        except InputError:
            question.note("The times give no order or spacing, so no spells are counted in them.")
    facts = {"per_year": per_year, "period": period, "share": share, "sites": len(sizes)}
    result.attrs = question.attributes(**facts)
    return result
