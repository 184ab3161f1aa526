"""How a change in time, or in a covariate, has altered the odds and the size of one event."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from htsm.answers import arguments
from htsm.answers.places.fields import find_replicate
from htsm.answers.question import Question, resolve_per_year, spread_rows
from htsm.answers.risk.means import LEAST_REPORTING, Region, laws_of_means, region_of
from htsm.answers.summaries import by_block, ratio, resample, summarise
from htsm.answers.threads import on_one_thread
from htsm.console import progress
from htsm.errors import InputError
from htsm.margins.covariates import SEASON, calendar
from htsm.results.draws import Draws
from htsm.results.fit import Fit

_MOMENTS, _MOST_MARGINS = (34, 400), 4e6  # of each part of the record


def _warn_if_outside(question: Question, name: str, moment: Any) -> None:
    record = question.peaks.margins
    values = record.covariates_at(moment)
    named = set(moment) if isinstance(moment, Mapping) else {"year"} & set(values)
    for covariate in sorted((named | set(record.time_covariates)) - set(SEASON)):
        series, slack = record.covariates[covariate], 0.5 * (covariate == "year")
        what = f"{covariate} = {values[covariate]:.5g}"
        inside = series.min() - slack <= values[covariate] <= series.max() + slack
        if not inside and not any(note.startswith(what) for note in question.notes):
            question.warn(
                f"At `{name}`, {what} lies outside the record's "
                f"{series.min():.5g} to {series.max():.5g}. The trend is extended there, and "
                "nothing checks it."
            )


def _event(question: Question, region: Region, row: int) -> float:
    means, reporting = region.observed(question)
    if reporting[row] < LEAST_REPORTING - 1e-9:
        raise InputError(
            f"At that time only {reporting[row]:.0%} of these stations have a reading. Choose "
            "others, or give the event's level."
        )
    if reporting[row] < 1 - 1e-9:
        question.note(f"The event is the mean over the {reporting[row]:.0%} that report.")
    return float(means[row])


def _chances_and_levels(
    question: Question, draws: Draws, region: Region, level: float, fields: int
) -> np.ndarray:
    """(3, draws): the event's chance now and then, and the level as rare then as it is now."""
    found, rarest = [], 0.02 / len(question.network.times)
    for draw in progress(draws, "Simulating"):
        if len(region.shares) == 1:
            now, then = (date.sf(np.array(level)).mean() for date in draw.margins)
            found.append([now, then, draw.margins[1].return_level(max(now, 1e-300)).item()])
        else:
            laws = laws_of_means(draw, region.shares[None], rarest, fields, question.rng)
            now, then = (law.chance(np.array([level])).item() for (law,) in laws)
            found.append([now, then, laws[1][0].level(now).item()])
    chances = np.transpose(found)
    chances[2, chances[0] == 0] = np.nan
    return chances


def _late_over_early(question: Question, draws: Draws, region: Region) -> dict[str, np.ndarray]:
    """Draws of how much more often the stations pass fixed high levels in the record's last third
    than in its first: resampled from the record, and under the fit."""
    network = question.network
    values, rate = network.values[:, region.columns], 1 - np.median(question.peaks.prob_below)
    seen = ~np.isnan(values)
    levels = np.nanquantile(np.where(seen.any(axis=0), values, 0), 1 - rate, axis=0)
    order = np.argsort(calendar(network).get("year", np.arange(len(values))), kind="stable")
    most = int(np.clip(_MOST_MARGINS / len(draws) / len(network.stations), *_MOMENTS))
    observed, expected = [], []
    for rows in np.array_split(order[seen[order].any(axis=1)], 3)[::2]:
        counts = np.array([(values[rows] > levels).sum(axis=1), seen[rows].sum(axis=1)])
        observed.append(ratio(*resample(by_block(counts), question.rng).T))
        some = rows if len(rows) <= most else rows[spread_rows(most, len(rows))]
        # By their covariates, as a replicate's own thresholds are the same in every draw.
        moments = ({"at": question.peaks.margins.covariates_at(replicate=row)} for row in some)
        margin = draws.dated(moments).margins[-1].take(site=region.columns)
        expected.append((margin.sf(levels) * seen[some, None]).sum(axis=(0, 2)) / seen[some].sum())
    return {
        "late_over_early_record": ratio(observed[1], observed[0]),
        "late_over_early_model": ratio(expected[1], expected[0]),
    }


@on_one_thread
def attribution(
    fit: Fit,
    event: Any = None,
    sites: Any = None,
    *,
    versus: Any,
    level: float | None = None,
    weights: Any = None,
    at: Any = None,
    per_year: float | None = None,
    interval: float = 0.95,
    fields: int = 100_000,
    draws: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """How much likelier, and how much more intense, an event has become.

    Args:
        event: its time in the record.
        sites, weights: one station, or those of a mean, as in `regional_mean`.
        versus: the climate to compare with: a year, a date, or covariates such as `{"gmst": 0}`.
        level: instead of `event`, its size.
        at: the present climate, likewise. By default that of `event`, over its whole year.
        fields: for a mean, how many to simulate, shared among `draws` posterior draws.

    Returns:
        The median `estimate`, with `lower` and `upper`, of the event's `return_period` now and
        `return_period_versus`, in years; the `probability_ratio`; and the `intensity_change` at its
        present return period, also as `intensity_change_percent`. Two more rows check the trend:
        how many times more often high readings come in the record's last third than in its first,
        `late_over_early_record` and `late_over_early_model`.
    """
    if (event is None) == (level is None):
        raise InputError("Name the event by its time in the record, or by its level, not both.")
    if versus is None or (event is None and at is None):
        raise InputError("Say which climates to compare, with `versus` and, for a level, `at`.")
    row = None if event is None else find_replicate(fit.network.times, event)
    if at is None:
        record = fit.peaks.margins
        own = record.covariates_at(replicate=row)
        at = {name: own[name] for name in record.time_covariates if name not in SEASON}
    question = Question(fit, interval, seed, at, versus)
    region, per_year = region_of(question, sites, weights), resolve_per_year(per_year, question)
    level = arguments.number(level, "the level") if row is None else _event(question, region, row)
    posterior = region.place(question, question.dated_draws(draws), None)
    for name, moment in (("at", at), ("versus", versus)):
        _warn_if_outside(question, name, moment)
    if len(region.shares) == 1:
        question.note_bulk(posterior.margins[0], level)
    count = -(-arguments.count(fields, "the number of fields") // len(posterior))
    now, then, earlier = _chances_and_levels(question, posterior, region, level, count)
    for chance, when in ((now, "now"), (then, "then")):
        if (never := np.mean(chance == 0)) > 0.01:
            question.warn(
                f"In {never:.0%} of the draws the event cannot happen {when}, or is too rare to "
                "simulate. A return period or a ratio that is infinite says so."
            )
    found = {
        "return_period": ratio(1 / per_year, now),
        "return_period_versus": ratio(1 / per_year, then),
        "probability_ratio": ratio(now, then),
        "intensity_change": level - earlier,
        "intensity_change_percent": 100 * (ratio(level, earlier) - 1),
    } | _late_over_early(question, question.draws(draws), region)
    rows = {name: summarise(values, question.interval) for name, values in found.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").astype(float).rename_axis("quantity")
    seen, expected = table.loc["late_over_early_record"], table["estimate"]["late_over_early_model"]
    if not seen["lower"] <= expected <= seen["upper"]:
        question.warn(
            f"High readings are {seen['estimate']:.2g} times as common in the record's last third "
            f"as in its first ({seen['lower']:.2g} to {seen['upper']:.2g}), but {expected:.2g} "
            "times under the fit. Its trend does not describe these stations: let the threshold "
            "follow the covariate as well as the scale, or try another covariate."
        )
    question.note("A change in percent has a meaning only where the readings have a true zero.")
    time = None if row is None else fit.network.times.astype(str)[row]
    facts = {"event": time, "level": level, "sites": len(region.shares)}
    table.attrs = question.attributes(per_year=per_year, **facts)
    return table
