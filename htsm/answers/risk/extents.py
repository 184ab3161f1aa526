"""The chance that exceedances reach a given extent, as a table. An extent is a count or an area."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from htsm.answers import arguments
from htsm.answers.question import Question, chances, optional_per_year, resolve_per_year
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


class Reached(NamedTuple):
    """Attributes:
    chance: (levels, dates, draws, extents).
    error: (levels, dates, extents): the simulation error of its mean over the draws; NaN where
        the event is possible but was never simulated.
    """

    chance: np.ndarray
    error: np.ndarray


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
    for date in dates:
        question.note_bulk(date, levels, places)
    return levels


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

    Each of `levels` is (draws, sites). All dates share their simulations, so that ratios
    between them are steady.
    """
    dates, count = draws.margins, -(-fields // len(draws))
    cells = max(date.size("moment") for date in dates), len(sizes)
    found = np.zeros((len(levels) * len(dates), len(draws), len(extents)))
    squares, possible = np.zeros_like(found[:, 0]), np.zeros_like(found[:, 0], bool)
    cuts = extents * (1 - 1e-9)
    for index, draw in progress(enumerate(draws), "Simulating"):
        each = (date.sf(level[index]) for level in levels for date in draw.margins)
        marginal = np.array([np.broadcast_to(chance, cells) for chance in each])
        possible |= ((marginal >= SMALLEST_CHANCE) @ sizes).max(axis=1)[:, None] > cuts
        for batch in weighted_replicates(draw, marginal, sizes, count, rng):
            for event, passed in enumerate(np.searchsorted(cuts, batch.extent)):
                for total, power in ((found[event, index], 1), (squares[event], 2)):
                    exactly = np.bincount(passed, batch.weight**power, len(cuts) + 1)
                    total += np.cumsum(exactly[::-1])[-2::-1]
    error = np.where(possible & (squares == 0), np.nan, np.sqrt(squares) / len(draws))
    shape = (len(levels), len(dates))
    chance = np.minimum(found, 1).reshape(*shape, len(draws), -1)
    return Reached(chance, error.reshape(*shape, -1))


def return_periods(columns: dict[str, np.ndarray], name: str, per_year: float) -> dict[str, Any]:
    ends = ("", ""), ("_lower", "_upper"), ("_upper", "_lower")
    return {
        f"return_period{end}": ratio(1 / per_year, columns[name + other]) for end, other in ends
    }


def risk_columns(
    chance: np.ndarray, error: np.ndarray, per_year: float | None, interval: float
) -> dict[str, np.ndarray]:
    """From chances (dates, draws, rows) and errors (dates, rows). No `per_year`, no periods."""
    chance = np.where(np.isnan(error)[:, None], np.nan, chance)
    columns = summarise(chance[0], interval, "chance", mean=True)
    if per_year is not None and np.isfinite(per_year):
        columns |= return_periods(columns, "chance", per_year)
    if len(chance) > 1:
        then = summarise(chance[1], interval, mean=True)["estimate"]
        columns["chance_versus"] = then
        columns |= summarise(ratio(chance[0], chance[1]), interval, "ratio")
        columns["ratio"] = ratio(columns["chance"], then)
    return columns | {"simulation_error": error[0]}


def note_rough(reached: Reached, question: Question) -> None:
    in_one_draw = reached.error * np.sqrt(reached.chance.shape[2])
    rough = (np.isnan(in_one_draw) | (in_one_draw > 0.3 * reached.chance.mean(axis=2))).any(axis=1)
    if rough.any():
        question.note(
            f"{rough.sum()} of the {rough.size} events were seldom simulated, so their intervals "
            "are too wide, or never, so they have no figure. More fields would sharpen them."
        )
