"""What every answer starts from: the draws at the dates asked about, a year's length, and notes."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from htsm.answers import arguments
from htsm.answers.summaries import check_interval
from htsm.data.network import Network
from htsm.data.time import steps
from htsm.errors import FitWarning, HtsmWarning, InputError, warn
from htsm.inference.conditional.latents import with_latents
from htsm.margins.covariates import SEASON, calendar
from htsm.margins.estimation.coefficients import DRAWS
from htsm.margins.prediction.margin import Margin
from htsm.results.draws import Draws
from htsm.results.fit import Fit, draws_of, extensions_of_fit, posterior_of, verdict_of
from htsm.results.verdict import Topic

_NO_CHANGE = (
    "The margins of this fit do not change in time, so two dates cannot be compared. "
    "Fit again with a covariate in time, such as the year, or leave out `versus`."
)
_COUNTS_REPLICATES = (
    "Return periods count replicates, not spells: a spell of three counts three times. spell_risk "
    "(htsm risk spell) counts spells."
)
_SEASONS, _RECORD_MOMENTS = 12, 55


class Question:
    """The arguments that answers share, checked; what one assumed, and what to doubt in it.

    It begins with those of the fit's doubts that bear on what the answer `rests_on`.
    """

    def __init__(
        self,
        fit: Fit,
        interval: Any = 0.95,
        seed: Any = 0,
        at: Any = None,
        versus: Any = None,
        *,
        counts_spells: bool = False,
        rests_on: Topic = Topic.BOTH,
    ) -> None:
        self.clustered = "persistence" in extensions_of_fit(fit) and not counts_spells
        self._fit, self.network, self.peaks = fit, fit.network, fit.peaks
        self.at, self.versus, self.law = at, versus, fit.peaks.margins.law
        self.notes: list[str] = []
        self.interval, self.rng = check_interval(interval), arguments.generator(seed)
        self.rest_on(rests_on)

    def rest_on(self, topic: Topic) -> None:
        for sentence in verdict_of(self._fit).doubts(topic):
            self.warn(sentence, FitWarning)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str, category: type[HtsmWarning] = HtsmWarning) -> None:
        if sentence not in self.notes:
            warn(sentence, category)
        self.note(sentence)

    def attributes(self, **facts: Any) -> dict[Any, Any]:
        """Only text and numbers, so that NetCDF can hold them. `notes` has a sentence a line."""
        facts = {"interval": self.interval, "at": self.at, "versus": self.versus} | facts
        given = {k: v if np.isscalar(v) else str(v) for k, v in facts.items() if v is not None}
        labels = {"variable": self.network.variable, "variable_units": self.network.units}
        return labels | given | {"notes": "\n".join(self.notes)}

    def draws(self, most: Any) -> Draws:
        """Without margins."""
        return draws_of(self._fit, arguments.count(most, "draws"))

    def latent_draws(
        self, most: Any, move: Callable[[Draws], Draws], row: int | None = None
    ) -> Draws:
        """With Z and R in every replicate of the record, or in one alone.

        `move` takes draws to the places at which R is wanted.
        """
        rows = slice(None) if row is None else slice(row, row + 1)
        if not posterior_of(self._fit).has_fields:
            chosen, draws = np.arange(len(self.network.times))[rows], self.draws(most)
            return with_latents(draws, move(draws), self.peaks, chosen, self.rng)
        found = draws_of(self._fit, arguments.count(most, "draws"), latent=True)
        kept = {name: getattr(found, name) for name in ("field", "radial", "mismatch")}
        return replace(found, **{name: x[:, rows] for name, x in kept.items() if x is not None})

    def dated_draws(self, most: Any) -> Draws:
        """With the stations' margins at `at` and, if it was given, at `versus`."""
        draws = self.draws(most)
        changing = draws.source.changes_in_time
        if self.versus is not None and not changing:
            raise InputError(_NO_CHANGE)
        for date in [self.at] if self.versus is None else [self.at, self.versus]:
            draws = draws.dated({"at": moment} for moment in self._moments(date, changing))
        if self.versus is not None and not self.peaks.margins.time_covariates:
            pairs = zip(*(date.parameters.values() for date in draws.margins), strict=True)
            if all(np.array_equal(*pair) for pair in pairs):
                raise InputError(_NO_CHANGE)
        return draws

    def record_levels(self, columns: np.ndarray, chance: float) -> np.ndarray:
        """The stations' return levels, against which the record is counted. They take the same
        draws whatever was asked, since a count is a fact of the record."""
        return np.median(
            self.dated_draws(DRAWS).select(columns).margins[-1].return_level(chance), 0
        )

    def over_record(self, draws: Draws) -> Draws:
        """With one more date: moments spread over the record."""
        count = _RECORD_MOMENTS if draws.source.changes_in_time else 1
        return draws.in_replicates(spread_rows(count, len(self.network.times)))

    def note_bulk(self, margin: Margin, level: Any, places: str = "stations") -> None:
        below = (level < margin.threshold).any(axis=0).mean(axis=0) > 0.5
        if below.any():
            source = "station's own" if places == "stations" else "nearest station's"
            there = f"The model was not fitted there, and the {source} record stands in for it."
            self.warn(
                f"A level lies below the threshold at {below.sum()} of {below.size} {places}. "
                + ("The dependence was not fitted there." if self.law == "gev" else there)
            )

    def _moments(self, at: Any, changing: bool) -> list[Any]:
        """`at` itself; or a year's worth, if the margins follow the season and it names no day."""
        record = self.peaks.margins
        covariates = record.covariates_at(at)
        whole_year = (
            at is None
            or (isinstance(at, numbers.Real) and float(at).is_integer())
            or (isinstance(at, str) and len(at.strip()) == 4)
            or (isinstance(at, Mapping) and not set(at) & set(SEASON))
        )
        if at is None and set(record.time_covariates) - set(SEASON):
            self.note("The covariates in time are at their means over the record; `at` moves them.")
        if at is not None and not changing:
            self.warn("The margins of this fit do not change in time, so the date has no effect.")
        for name in set(record.time_covariates) - set(SEASON):
            series = record.covariates[name]
            if (
                abs(covariates[name] - np.clip(covariates[name], series.min(), series.max()))
                > series.std()
            ):
                self.warn(
                    f"{name} = {covariates[name]:.5g} is far outside the record's "
                    f"{series.min():.5g} to {series.max():.5g}. The answer assumes that the "
                    "fitted trend goes on."
                )
        if not (whole_year and set(record.time_covariates) & set(SEASON)):
            return [at]
        self.note("The margins follow the season, so chances are averaged over the year.")
        angles = np.arctan2(*(record.covariates[name][:, 0] for name in SEASON))
        angles = np.quantile(angles, (np.arange(_SEASONS) + 0.5) / _SEASONS, method="nearest")
        return [covariates | dict(zip(SEASON, (np.sin(a), np.cos(a)), strict=True)) for a in angles]


_REMEDY = "State how many replicates make a year, with per_year (--per-year)."


def spread_rows(count: int, length: int) -> np.ndarray:
    """So many of the rows, by a stride that no season keeps."""
    return ((0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1 * length).astype(int)


def replicates_per_year(network: Network) -> tuple[float, str]:
    """The number of replicates in a year without gaps, and how it was found."""
    if network.storms_per_year is not None:
        return network.storms_per_year, "that is the record's rate of storms"
    if (timeline := network.timeline) is None:
        if "year" in calendar(network):
            return 1.0, "the times are years"
        raise InputError(f"The times are not dates, so a return period has no unit. {_REMEDY}")
    if found := steps.per_year(timeline, ~np.isnan(network.values).all(axis=1)):
        return found
    raise InputError(f"The dates have no regular step. {_REMEDY}")


def resolve_per_year(per_year: float | None, question: Question) -> float:
    if question.clustered:
        question.note(_COUNTS_REPLICATES)
    if per_year is not None:
        return arguments.number(per_year, "the number of replicates a year", 0)
    count, reason = replicates_per_year(question.network)
    question.note(f"A year is taken as {count:g} replicate{'s' * (count != 1)}: {reason}.")
    return count


def optional_per_year(per_year: float | None, question: Question) -> float:
    """For answers that stand without years: NaN where the number cannot be inferred."""
    try:
        return resolve_per_year(per_year, question)
    except InputError as error:
        if per_year is not None:
            raise
        question.note(str(error))
        return np.nan


def chances(periods: np.ndarray, per_year: float, law: str) -> np.ndarray:
    """The chance, in one replicate, of what happens once in each period on average; or, under the
    law of maxima, of what the year's maximum passes in one year of each period."""
    if law == "gev":
        if periods.min() <= 1:
            raise InputError(
                f"A return period of {periods.min():g} is no longer than the year whose maximum "
                "defines it. Give periods above 1 year."
            )
        return -np.expm1(np.log1p(-1 / periods) / per_year)
    if periods.min() * per_year <= 1:
        raise InputError(
            f"A return period of {periods.min():g} is no longer than one replicate, at "
            f"{per_year:g} a year. Give periods above {1 / per_year:.3g} years."
        )
    return 1 / (periods * per_year)


def note_extrapolation(period: float, per_year: float, question: Question) -> None:
    years = np.median((~np.isnan(question.network.values)).sum(axis=0)) / per_year
    if period > 10 * years:
        question.note(
            "A return period is over ten times as long as a typical station's record. Its "
            "interval assumes that the fitted tail holds that far out, and that the recorded "
            "years are typical."
        )
