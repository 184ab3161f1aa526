"""One verdict on a fit, whatever its engine, and the doubts that its answers carry."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import NamedTuple

from htsm.results.diagnostics import Diagnostics
from htsm.results.predictive import LIMIT, Comparison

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
    """A fit is reliable if its computation has settled, and the model does not miss by too much.

    Attributes:
        sampled: what the engine estimated. Margins that were fitted beforehand do not wait on it.
        compared: gives the predictive check, which may have to be simulated. An unfinished fit is
            not judged, and has none.
        warnings: doubts that do not decide the verdict.
        remedies: changes of the model, for a misfit.
    """

    diagnostics: Diagnostics
    sampled: Topic
    compared: Callable[[], Comparison | None]
    warnings: Sequence[Doubt]
    remedies: str

    @property
    def misfit(self) -> list[str]:
        """The misses that are too large."""
        return found.misses() if (found := self.compared()) else []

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
        sizes = [*found.summary(), *found.stations()] if (found := self.compared()) else []
        if self.reliable:
            return " ".join([headline, figures, *sizes])
        spared = " Stations' return levels do not rest on it." * (Topic.MARGINS not in self.sampled)
        first = f"NOT RELIABLE. {_UNLIKE}, by over a factor of {LIMIT} beyond its own error."
        last = f"A longer run would not mend the dependence.{spared} Try {self.remedies}."
        return " ".join([first, *sizes, figures, last])
