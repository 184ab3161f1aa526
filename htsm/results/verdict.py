"""One verdict on a fit, whatever its engine, and the doubts that its answers carry."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import NamedTuple

from htsm.results.diagnostics import Diagnostics

_UNLIKE = "The record is unlike the model's simulations"
_UNSETTLED = "The fit has not converged, so this answer may be wrong. Run it for longer."


class Topic(Flag):
    """What an answer rests on, and what a doubt bears on."""

    MARGINS = auto()
    DEPENDENCE = auto()
    BOTH = MARGINS | DEPENDENCE


class Doubt(NamedTuple):
    sentence: str
    about: Topic


@dataclass(frozen=True, eq=False)
class Verdict:
    """A fit is reliable if its computation has settled, and the record is like the model's own.

    Attributes:
        sampled: what the engine estimated. Margins that were fitted beforehand do not wait on it.
        misses: gives what the predictive check found. That may have to be simulated.
        warnings: doubts that do not decide the verdict.
        remedies: changes of the model, for a misfit.
    """

    diagnostics: Diagnostics
    sampled: Topic
    misses: Callable[[], list[str]]
    warnings: Sequence[Doubt]
    remedies: str

    @property
    def misfit(self) -> list[str]:
        """The ways in which the record is unlike the model. An unfinished fit is not judged."""
        return [*self.misses(), *self.diagnostics.misfit] if self.diagnostics.settled else []

    @property
    def reliable(self) -> bool:
        return self.diagnostics.settled and not self.misfit

    def faults(self, about: Topic = Topic.BOTH) -> Iterator[str]:
        """What makes it unreliable, for an answer that rests on this."""
        if about & self.sampled and not self.diagnostics.settled:
            yield _UNSETTLED
        if about & Topic.DEPENDENCE and self.misfit:
            yield f"{_UNLIKE}, so this answer may be wrong. {self.misfit[0]}"

    def doubts(self, about: Topic) -> list[str]:
        """Those, and the warnings that bear on it."""
        return [*self.faults(about), *(x.sentence for x in self.warnings if x.about & about)]

    def __str__(self) -> str:
        headline, figures = self.diagnostics.headline, self.diagnostics.figures
        if not self.diagnostics.settled:
            return f"{headline} {figures} Do not rely on it yet. Resume it for longer."
        if self.reliable:
            return f"{headline} {figures}"
        where = ", as the checks say" * bool(self.misses())
        spared = " Stations' return levels do not rest on it." * (Topic.MARGINS not in self.sampled)
        first = f"NOT RELIABLE. {_UNLIKE}{where}."
        last = f"A longer run would not mend the dependence.{spared} Try {self.remedies}."
        return " ".join([first, *self.diagnostics.misfit, figures, last])
