"""What the page is made of. Everything here is plain text, which the template escapes."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_DPI = 130


class Picture(NamedTuple):
    data: str
    caption: str
    narrow: bool


class Table(NamedTuple):
    """`folded` hides a long table until it is asked for."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


class Check(NamedTuple):
    """`passed` is None for a check that could not be made."""

    passed: bool | None
    sentence: str


@dataclass
class Section:
    """`finding` and `checks` are repeated at the top of the page."""

    title: str
    body: list[str | Picture | Table] = field(default_factory=list)
    finding: str = ""
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def note(self, *answers: Any) -> None:
        self.notes += [line for answer in answers for line in answer.attrs["notes"].splitlines()]


def picture(caption: str, *panels: Callable[[Axes], Any], height: float = 4.0) -> Picture:
    """Panels side by side, two to a row."""
    columns, rows = min(len(panels), 2), -(-len(panels) // 2)
    figure = Figure((9.6 if columns > 1 else 6.6, height * rows), layout="constrained")
    for index, panel in enumerate(panels):
        panel(figure.add_subplot(rows, columns, index + 1))
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    return Picture(base64.b64encode(image.getvalue()).decode(), caption, columns == 1)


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
