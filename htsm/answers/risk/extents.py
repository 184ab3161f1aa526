"""The chance that exceedances reach a given extent, as a table. An extent is a count or an area."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from htsm.answers import arguments
from htsm.answers.question import (
    Question,
    chances,
    note_extrapolation,
    optional_per_year,
    periods_of,
    resolve_per_year,
)
from htsm.answers.risk.noise import Reached, without_noise
from htsm.answers.risk.rare_events import SMALLEST_CHANCE, weighted_replicates
from htsm.answers.summaries import ratio, summarise
from htsm.console import progress
from htsm.errors import InputError
from htsm.margins.prediction.margin import Margin
from htsm.results.draws import Draws

BY_LEVEL = "The intervals carry the uncertainty of the margins as well as that of the dependence."
_BY_PERIOD = (
    "The intervals carry no uncertainty from the margins, as a place passes its own return level "
    "with a known chance, whatever that level is. Ask by `level` to include it."
)
_BY_TREND = (
    "The intervals carry the uncertainty of how the margins change between the two dates, but not "
    "that of the return levels themselves. Ask by `level` to include it."
)


def year_length(level: Any, period: Any, per_year: float | None, question: Question) -> float:
    """Check that an event is defined once, and say how. Only a period cannot do without years."""
    if (level is None) == (period is None):
        raise InputError(
            "Say what counts as an exceedance with either a level, in the data's units, or a "
            "period, for each place's own return level."
        )
    question.note(
        BY_LEVEL if period is None else _BY_PERIOD if question.versus is None else _BY_TREND
    )
    return (optional_per_year if period is None else resolve_per_year)(per_year, question)


def period_levels(
    dates: Sequence[Margin], period: float, per_year: float, question: Question
) -> np.ndarray:
    """(draws, sites). When two dates are compared, both face the levels of `versus`."""
    if len(dates) > 1:
        question.note("The levels are the return levels at the date that is compared with.")
    return dates[-1].return_level(chances(np.array([period]), per_year, question.law)[0])


def given_levels(level: Any, ids: Sequence[str]) -> np.ndarray:
    """(sites,), from one number or a mapping by station."""
    if not isinstance(level, Mapping | pd.Series):
        return np.full(len(ids), arguments.number(level, "the level"))
    by_id = {str(name): value for name, value in level.items()}
    for name in ids:
        if name not in by_id:
            raise InputError(f"There is no level for station {name!r}. Give one for each station.")
    return np.array([arguments.number(by_id[name], f"the level at {name}") for name in ids])


def levels_at(
    dates: Sequence[Margin],
    ids: list[str],
    level: Any,
    period: Any,
    per_year: float,
    question: Question,
    places: str = "stations",
) -> np.ndarray:
    """(draws, sites)."""
    if period is None:
        levels = np.broadcast_to(given_levels(level, ids), dates[0].threshold.shape[1:])
    else:
        period = arguments.number(period, "the period", 0)
        levels = period_levels(dates, period, per_year, question)
    note_levels(dates, [levels], question, places)
    return levels


def note_levels(
    dates: Sequence[Margin], levels: Sequence[Any], question: Question, places: str = "stations"
) -> None:
    """Whether the lowest lies below the thresholds, or the highest far beyond the record."""
    for date in dates:
        question.note_bulk(date, levels[0], places)
    chance = np.median(dates[0].sf(levels[-1]).mean(axis=0))
    note_extrapolation(float(ratio(1.0, chance)), 1.0, question)


def counted_levels(
    levels: np.ndarray, columns: np.ndarray, period: Any, per_year: float, question: Question
) -> np.ndarray:
    """(sites,): those of `levels_at`, for counting in the record."""
    if period is None:
        return levels[0]
    chance = chances(np.array([float(period)]), per_year, question.law)[0]
    return question.record_levels(columns, chance)


def chances_of(
    draws: Draws,
    levels: list[np.ndarray],
    sizes: np.ndarray,
    extents: np.ndarray,
    fields: int,
    rng: np.random.Generator,
) -> Reached:
    """P(the sites above their level have a total size of at least each extent).

    Each of `levels` is (draws, sites), and the result is by level and date. All dates share their
    simulations, so that ratios between them are steady.
    """
    dates, count = draws.margins, -(-fields // len(draws))
    cells = max(date.size("moment") for date in dates), len(sizes)
    totals = np.zeros((3, len(levels) * len(dates), len(draws), len(extents)))
    (found, variance, guide), cuts = totals, extents * (1 - 1e-9)
    for index, draw in progress(enumerate(draws), "Simulating", logged=True):
        each = (date.sf(level[index]) for level in levels for date in draw.margins)
        marginal = np.array([np.broadcast_to(chance, cells) for chance in each])
        guide[:, index] = expected_extent(marginal, sizes, cuts)
        for batch in weighted_replicates(draw, marginal, sizes, count, rng):
            for event, passed in enumerate(np.searchsorted(cuts, batch.extent)):
                exactly = [np.bincount(passed, batch.weight**k, len(cuts) + 1) for k in (1, 2)]
                total, squares = np.cumsum(np.flip(exactly, 1), axis=1)[:, -2::-1]
                found[event, index] += total
                variance[event, index] += squares - total**2 / len(passed)
    found, variance, guide = totals.reshape(3, len(levels), len(dates), len(draws), -1)
    return without_noise(found, variance, guide, rng)


def expected_extent(marginal: np.ndarray, sizes: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(events, cuts), from the chances (events, moments, sites); 0 if it cannot pass the cut."""
    possible = ((marginal >= SMALLEST_CHANCE) @ sizes).max(axis=1)[:, None] > cuts
    return (marginal @ sizes).mean(axis=1)[:, None] * possible


def return_periods(chance: np.ndarray, per_year: float, question: Question) -> dict[str, Any]:
    """From draws of the chance in one replicate. Without a `per_year` there are none."""
    if np.isnan(per_year):
        return {}
    found = summarise(chance, question.interval).values()
    middle, upper, lower = (periods_of(np.minimum(x, 1), per_year, question.law) for x in found)
    return {"return_period": middle, "return_period_lower": lower, "return_period_upper": upper}


def risk_columns(
    chance: np.ndarray, error: np.ndarray, periods: dict[str, Any], question: Question
) -> dict[str, np.ndarray]:
    """From chances (dates, samples, rows), their errors (dates, rows), and `return_periods`."""
    chance = np.minimum(chance, 1)
    columns = summarise(chance[0], question.interval, "chance") | periods
    if len(chance) > 1:
        columns["chance_versus"] = summarise(chance[1], question.interval)["estimate"]
        columns |= summarise(ratio(chance[0], chance[1]), question.interval, "ratio")
    return columns | {"simulation_error": error[0]}


def note_rough(reached: Reached, question: Question) -> None:
    if (rough := reached.rough.any(axis=-2)).any():
        question.note(
            f"{rough.sum()} of the {rough.size} events were seldom simulated, so their intervals "
            "are rough, or never, so they have no figure. More fields would sharpen them."
        )
