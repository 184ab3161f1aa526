"""The average annual loss, and the occurrence and aggregate exceedance curves."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from htsm.answers import arguments
from htsm.answers.events.far_tail import REMEDY, FarTail
from htsm.answers.events.years import MOST_YEARS, Year, spell_share
from htsm.answers.loss.annual import AnnualLosses
from htsm.answers.loss.portfolio import read_portfolio
from htsm.answers.loss.recorded import recorded_years
from htsm.answers.places.margins import at_assets
from htsm.answers.question import Question, note_extrapolation, resolve_per_year
from htsm.answers.summaries import summarise
from htsm.answers.threads import on_one_thread
from htsm.console import progress
from htsm.data.readers.settings import Settings
from htsm.dependence.extensions import Extensions
from htsm.dependence.fields.simulation import GaussianFields
from htsm.dependence.matern import Matern
from htsm.dependence.mixtures.huser_wadsworth import HuserWadsworth
from htsm.dependence.process import Process
from htsm.margins.estimation.coefficients import DRAWS
from htsm.model.draw import Draw
from htsm.results.draws import Draws
from htsm.results.fit import Fit

PERIODS = 2, 5, 10, 20, 50, 100, 200, 500, 1000
_FIELDS_A_YEAR, _FEWEST_FIELDS = (1, 10), 40
_RESAMPLES, _MOST_FAR, _MOST_ERROR = 200, 0.25, 0.03
_MEANING = (
    "A year's largest loss (oep) or total (aep) passes each figure with a chance of one over the "
    "period. Figures are the median over the draws of the parameters, and intervals their spread. "
    "The average annual loss (aal) is their mean."
)


def _extremes(posterior: Draws) -> dict[str, Draw]:
    """With the median margins and a typical draw's persistence."""
    margins, points = (posterior.margins[0].median("draw"),), posterior.coordinates
    each = sorted(posterior.processes, key=lambda process: process.extensions.persistence or 0)
    middle = each[len(each) // 2]
    in_time = Extensions(persistence=middle.extensions.persistence)
    at_one_place = middle.extensions._replace(reach=None, delta_slopes=None)
    apart = Process(HuserWadsworth(1e-3), Matern(1.0, 0.5, nugget=1.0), in_time)
    together = replace(middle, extensions=at_one_place, _laws={})
    return {
        "independent": Draw(apart, GaussianFields(points), margins),
        "dependent": Draw(together, GaussianFields(points[:1]), margins),
    }


def _errors(samples: dict[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Of the medians and the mean, from having so many draws, each with so many replicates."""
    count = len(samples["aal"])
    distinct = min(count, DRAWS)  # draws that share their margins are resampled together
    chosen = rng.integers(distinct, size=(_RESAMPLES, 1, distinct))
    rows = (chosen + distinct * np.arange(count // distinct)[:, None]).reshape(_RESAMPLES, -1)
    found = {name: np.median(samples[name][rows], axis=1) for name in ("oep", "aep")}
    found["aal"] = samples["aal"][rows].mean(axis=1)
    return {f"{name}_simulation_error": values.std(axis=0) for name, values in found.items()}


def _doubts(question: Question, tail: FarTail, table: pd.DataFrame, far: np.ndarray) -> None:
    """`far` is (draws, periods)."""
    typical, upper = np.quantile(far, [0.5, (1 + question.interval) / 2], axis=0) > _MOST_FAR
    if upper.any() and tail.bound is None:
        what, rows = ("losses", typical) if typical.any() else ("losses' upper ends", upper)
        question.warn(
            f"From {table.index[rows][0]:g} years on, the {what} rest on {tail.in_words}. {REMEDY}"
        )
    if (rough := table["oep_simulation_error"] > _MOST_ERROR * table["oep"]).any():
        question.note(
            f"At {rough.sum()} of the periods the simulation's error is over {_MOST_ERROR:.0%} of "
            "the loss. More draws, and more years, would lower it."
        )


@on_one_thread
def losses(
    fit: Fit,
    exposure: Any,
    damage: Any,
    years: int = 10_000,
    periods: Any = PERIODS,
    *,
    upper_bound: float | None = None,
    per_year: float | None = None,
    covariates: Iterable[str] | None = None,
    at: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    interval: float = 0.95,
    draws: int = 400,
    seed: int = 0,
) -> pd.DataFrame:
    """What extremes would cost a portfolio in a year. With persistence, a spell is one event.

    Args:
        exposure: a file or table with `id`, the stations' coordinate columns, and `value`; or an
            OED location file.
        damage: one with `intensity` and the `fraction` of the value that is lost. The curve is
            linear between its rows, and level beyond them. A heading may state a unit.
        years: the size of the simulation, in which rare events are made common and weighted back.
        periods: in years, above 1.
        upper_bound: a physical limit, at which each place's law is truncated.
        per_year, covariates, at: as in `return_levels`.
        decimal, encoding: of the two files, as in `htsm.read`.

    Returns:
        By `period`: the year's largest loss `oep`, its total `aep`, and the average `aal`. Each
        has `_lower` and `_upper`, its `_simulation_error`, and `_recorded`, from the record's own
        events. The curves also have `_independent` and `_dependent`: what places that are never,
        or always, extreme together would give.
    """
    question = Question(fit, interval, seed, at, counts_spells=True)
    periods, rng = arguments.numbers(periods, "periods", 1), question.rng
    years = arguments.count(years, "the number of years", most=MOST_YEARS)
    tail = FarTail(question, upper_bound)
    spelling = Settings(station_column="id", decimal=decimal, encoding=encoding)
    portfolio = read_portfolio(question, exposure, damage, spelling)
    per_year = resolve_per_year(per_year, question)
    question.note(_MEANING)
    note_extrapolation(periods.max(), per_year, question)
    stations = question.dated_draws(draws)
    found = at_assets(question, stations, portfolio.places, covariates, named_remote=True)
    share = spell_share(fit, question)

    annual = AnnualLosses(portfolio, tail, periods, per_year, share, rng)
    fields = years * np.clip(600 / len(portfolio.places), *_FIELDS_A_YEAR)
    count = max(int(fields / len(stations)), _FEWEST_FIELDS)
    each = [annual.of(one, count) for one in progress(found, "Simulating losses", True)]
    samples = {name: np.array([one[name] for one in each]) for name in each[0]}
    columns: dict[str, Any] = {}
    for name in ("oep", "aep", "aal"):
        columns |= summarise(samples[name], question.interval, name, mean=name == "aal")
    columns |= _errors(samples, rng)

    record = recorded_years(
        question, portfolio, (stations, found), Year(fit.network, per_year), share
    )
    ranked = {name: np.median(np.sort(values, axis=0), axis=1) for name, values in record.items()}
    seen = np.log((len(record["aep"]) + 1) / np.arange(len(record["aep"]), 0, -1))
    for name, values in ranked.items():
        inside = np.interp(np.log(periods), seen, values, np.nan, np.nan) if len(seen) else np.nan
        columns[f"{name}_recorded"] = inside
    columns["aal_recorded"] = record["aep"].mean() if len(seen) else np.nan
    for kind, draw in progress(_extremes(found).items(), "Simulating the limits", True):
        limit = annual.of(draw, int(np.clip(fields / 10, 2000, 20_000)))
        columns |= {f"{name}_{kind}": limit[name] for name in ("oep", "aep")}
    table = pd.DataFrame({k: np.broadcast_to(x, len(periods)) for k, x in columns.items()})
    table.index = pd.Index(periods, name="period")
    _doubts(question, tail, table, samples["far"])
    facts = {"years": years, "per_year": per_year, "upper_bound": tail.bound}
    table.attrs = question.attributes(total_value=float(portfolio.values.sum()), **facts)
    table.attrs |= {f"recorded_{name}": tuple(values.tolist()) for name, values in ranked.items()}
    return table
