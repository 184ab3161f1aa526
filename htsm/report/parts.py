"""What the sections share: the page's plain-text parts, and the choices and phrases behind them."""

import base64
import io
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from htsm.answers import arguments
from htsm.answers.places import grids
from htsm.answers.question import chances, replicates_per_year
from htsm.data.time.calendars import DAY
from htsm.data.time.steps import usual_step
from htsm.errors import InputError
from htsm.margins.covariates import calendar
from htsm.results.diagnostics import Check
from htsm.results.fit import Fit

_DPI = 130
_STEPS = {"hour": (0.04, 0.042), "day": (1, 1), "week": (7, 7), "month": (28, 31)}  # in days
_STEPS["year"] = 360, 366


class Picture(NamedTuple):
    panels: list[str]
    caption: str


class Table(NamedTuple):
    """`folded` hides a long table until it is asked for."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


@dataclass
class Section:
    """`finding` and `checks` are repeated in the page's two summaries."""

    title: str
    body: list[str | Picture | Table] = field(default_factory=list)
    finding: str = ""
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_evidence: bool = False

    def note(self, *answers: Any) -> None:
        self.notes += [line for answer in answers for line in answer.attrs["notes"].splitlines()]


def picture(caption: str, *panels: Callable[..., Any], height: float = 4.0) -> Picture:
    """Each panel is an image of its own, so that a narrow screen can stack them."""
    images = []
    for panel in panels:
        figure = Figure((4.8 if len(panels) > 1 else 5.8, height), layout="constrained")
        panel(ax=figure.add_subplot())
        figure.savefig(image := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
        images.append(base64.b64encode(image.getvalue()).decode())
    return Picture(images, caption)


def figures(value: Any, digits: int = 3) -> str:
    """Rounded to significant digits, without an exponent unless it is tiny."""
    value = float(value)
    if not np.isfinite(value):
        return "–" if np.isnan(value) else str(value).replace("inf", "∞")
    if 0 < abs(value) < 1e-4:
        return f"{value:.{digits - 1}e}"
    rounded = float(f"{value:.{digits}g}")
    decimals = digits - 1 - int(np.floor(np.log10(abs(rounded)))) if rounded else 0
    return f"{rounded:,.{max(decimals, 0)}f}"


def with_range(row: Any, name: str, style: Callable[[Any], str]) -> str:
    middle, low, high = (style(row[name + end]) for end in ("", "_lower", "_upper"))
    return f"{middle} ({low} to {high})"


_PERIODS = np.array([2, 10, 50, 100, 1000, 10_000])
_LONGEST = 10_000  # years; the report gives no figure beyond it


@dataclass(frozen=True, eq=False)
class Context:
    fit: Fit
    given_periods: Any = None
    given_per_year: float | None = None
    given_grid: xr.Dataset | None = None
    covariates: Any = None
    at: Any = None
    versus: Any = None
    validations: Mapping[str, xr.Dataset] | None = None
    seed: int = 0

    @cached_property
    def _year(self) -> tuple[float, str, str]:
        if self.given_per_year is not None:
            count = arguments.number(self.given_per_year, "the number of replicates a year", 0)
            return count, "year", f"A year is {count:g} {self.steps}, as stated."
        try:
            count, reason = replicates_per_year(self.fit.network)
        except InputError as error:
            return 1.0, "replicate", f"Periods are counted in replicates, not years. {error}"
        note = f"A year is taken as {count:.4g} {self.steps}: {reason}." * (self.step != "year")
        return count, "year", note

    @property
    def per_year(self) -> float:
        return self._year[0]

    @property
    def unit(self) -> str:
        """Of return periods."""
        return self._year[1]

    @property
    def year_note(self) -> str:
        return self._year[2]

    @cached_property
    def step(self) -> str:
        """What the reader calls one replicate."""
        timeline = self.fit.network.timeline
        if self.fit.network.storms_per_year is not None:
            return "storm"
        if timeline is None or len(timeline.ticks) < 2:
            return "year" if "year" in calendar(self.fit.network) else "replicate"
        days = usual_step(timeline.ticks) / DAY
        named = (name for name, (least, most) in _STEPS.items() if least <= days <= most)
        return next(named, "time step")

    def plainly(self, text: str) -> str:
        """An answer's note, in the page's own words."""
        text = text.replace("-year", f"-{self.unit}").replace(f"per-{self.unit}", "per-year")
        return text if self.step == "year" else re.sub(r"\breplicate(?=s?\b)", self.step, text)

    @staticmethod
    def moment(given: Any) -> str:
        if not isinstance(given, Mapping):
            return f"{given:g}" if isinstance(given, float) else str(given)
        return ", ".join(f"{name} = {float(value):g}" for name, value in given.items())

    @property
    def steps(self) -> str:
        return f"{self.step}s"

    @property
    def years(self) -> float:
        return len(self.fit.network.times) / self.per_year

    @cached_property
    def rate(self) -> float:
        """The chance of exceeding a typical threshold."""
        return 1 - float(np.median(self.fit.peaks.prob_below))

    @cached_property
    def periods(self) -> np.ndarray:
        if self.given_periods is None:
            return _PERIODS[_PERIODS * self.per_year * self.rate >= 2][:3].astype(float)
        periods = arguments.numbers(self.given_periods, "periods", 0)
        chances(periods, self.per_year, self.fit.peaks.margins.law)
        return periods

    @property
    def period(self) -> float:
        """The one that is mapped: the longest that is within ten times the record."""
        return float(max([self.periods[0], *self.periods[self.periods <= 10.5 * self.years]]))

    @cached_property
    def grid(self) -> xr.Dataset:
        return grids.grid(self.fit) if self.given_grid is None else self.given_grid

    @property
    def coarse_grid(self) -> xr.Dataset:
        """Enough for shares of the region, and far quicker to simulate."""
        if self.given_grid is not None:
            return self.given_grid
        return grids.grid(self.fit, 2 * self.grid.attrs["spacing"])

    @property
    def when(self) -> dict[str, Any]:
        """Keywords that every risk takes."""
        return {"per_year": self.per_year, "at": self.at, "versus": self.versus, "seed": self.seed}

    @cached_property
    def _decimals(self) -> int:
        return max(1 - int(np.floor(np.log10(float(self.fit.peaks.typical_excess)) + 0.3)), 0)

    def number(self, value: Any) -> str:
        """A reading, to the precision that the tail's spread warrants."""
        return f"{float(value):,.{self._decimals}f}"

    def reading(self, value: Any) -> str:
        return f"{self.number(value)} {self.fit.network.units}".strip()

    def heading(self, label: str) -> str:
        return f"{label} ({self.fit.network.units})" if self.fit.network.units else label

    def level_name(self, period: float) -> str:
        return f"{period:g}-{self.unit} level"

    def event_name(self, period: float) -> str:
        """The level that defines a regional event."""
        then = "" if self.versus is None else f" of {self.moment(self.versus)}"
        return self.level_name(period) + then

    @property
    def at_once(self) -> str:
        return "on the same day" if self.step == "day" else f"in the same {self.step}"

    def how_often(self, row: Any) -> str:
        """A row's return period and its range; within a year, as a frequency."""
        ends = [row[f"return_period{end}"] for end in ("", "_lower", "_upper")]
        if np.isnan(ends[0]):
            return "too seldom to simulate"
        if ends[0] > _LONGEST:
            return f"less than once in {_LONGEST:,} {self.unit}s"
        if ends[0] < 1:
            middle, high, low = (figures(1 / period, 2) for period in ends)
            return f"{middle} times a {self.unit} ({low} to {high})"
        middle, low, high = (f"over {_LONGEST:,}" if x > _LONGEST else figures(x, 2) for x in ends)
        return f"once in {middle} {self.unit}s ({low} to {high})"
