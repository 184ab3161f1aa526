"""Simulated readings far beyond the record: a bound that the user states, and a watch on them."""

from collections.abc import Callable

import numpy as np

from htsm.answers import arguments
from htsm.answers.question import Question
from htsm.errors import InputError
from htsm.margins.prediction.margin import Margin
from htsm.results.draws import Draws

FILLED = (
    "A value below the threshold takes the reading of the same rank in the nearest station's "
    "record. The dependence was not fitted there, and is carried down from the extremes."
)
_FILLED_MAXIMA = "Values below the threshold follow the fitted law of maxima."
REMEDY = "If you know a physical limit, state it with upper_bound (--upper-bound)."


class FarTail:
    """
    Attributes:
        highest: the record's highest reading.
        far: half as far again above a typical threshold.
    """

    def __init__(self, question: Question, upper_bound: float | None) -> None:
        self._question, self.highest = question, float(np.nanmax(question.network.values))
        self.far = self.highest + (self.highest - float(np.median(question.peaks.threshold))) / 2
        self._say: Callable[[str], None] = question.warn
        self.bound = None if upper_bound is None else arguments.number(upper_bound, "the bound")
        if self.bound is not None and self.bound < self.highest:
            raise InputError(
                f"The upper bound of {self.bound:g} is below the record's highest reading, "
                f"{self.shown(self.highest)}. Give a higher one, or correct that reading."
            )
        question.note(_FILLED_MAXIMA if question.law == "gev" else FILLED)
        if self.bound is not None:
            question.note(
                f"As stated, no value passes {self.shown(self.bound)}: each place's law is "
                "truncated there, which also lowers the values just below it."
            )

    def shown(self, value: float) -> str:
        return f"{value:.4g} {self._question.network.units}".strip()

    def readings(self, margin: Margin, log_chance: np.ndarray) -> np.ndarray:
        if self.bound is None:
            return margin.isf(log_chance)
        beyond = margin.sf(np.array(self.bound))
        with np.errstate(divide="ignore"):
            inside = np.log(beyond + (1 - beyond) * np.exp(log_chance))
        return np.minimum(margin.isf(inside), self.bound)

    @property
    def in_words(self) -> str:
        return (
            f"values above {self.shown(self.far)}, far beyond the record's highest of "
            f"{self.shown(self.highest)}"
        )

    def foresee(self, draws: Draws, replicates: float) -> None:
        """Warn before the work if, in so many replicates, a place is likely to pass `far`."""
        passing = np.mean([x.margins[0].sf(np.array(self.far)).mean(axis=0).max() for x in draws])
        if self.bound is None and replicates * passing > 1:
            self._say(f"In so many years, some events hold {self.in_words}. {REMEDY}")
            self._say = self._question.note

    def review(self, peaks: np.ndarray, sources: np.ndarray, draws: Draws) -> None:
        """Tell of the events that did, and of the draws that are their `sources`."""
        if self.bound is None and (far := peaks > self.far).any():
            shapes = draws.margins[0].parameters.get("shape", np.zeros((1, len(draws), 1)))
            most = shapes[0].max(axis=1)
            own = most[draws.index == sources[peaks.argmax()]].max()
            self._say(
                f"{far.sum():,} of the {len(far):,} events hold {self.in_words}. They come from "
                f"{len(np.unique(sources[far]))} of the {len(draws)} draws. The highest, "
                f"{self.shown(peaks.max())}, is from a draw whose largest shape is {own:.2f}, "
                f"against {np.median(most):.2f} in a typical one. {REMEDY}"
            )
