"""The progress bar of a fit."""

import time
from types import TracebackType
from typing import Self

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from htsm.console import is_live, progress_console
from htsm.inference.chains import Chains

_LONGEST_SILENCE = 120  # seconds, in a log


class Bar:
    """A live bar in a terminal or a notebook, and an occasional line in a log."""

    def __init__(self, shown: bool) -> None:
        self._console = progress_console(quiet=not shown)
        columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
        self._live = is_live(self._console)
        hidden = not (shown and self._live)
        self._progress = Progress(*columns, console=self._console, transient=True, disable=hidden)
        self._task = self._progress.add_task("compiling", total=None)
        self._logged: tuple[str, int] | None = None
        self._due = 0.0

    def __enter__(self) -> Self:
        if not self._progress.disable:
            self._progress.start()
        self._show("compiling", "", None)
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        if not self._progress.disable:
            self._progress.stop()

    def _show(self, stage: str, detail: str, share: float | None) -> None:
        text = f"{stage} {detail}".strip()
        self._progress.update(self._task, description=text, total=share and 1.0, completed=share)
        mark, now = (stage, int(5 * (share or 0))), time.monotonic()
        if not self._live and (self._logged != mark or now > self._due):
            self._console.print(text, highlight=False)
            self._logged, self._due = mark, now + _LONGEST_SILENCE

    def update(self, chains: Chains) -> None:
        settings, found = chains.settings, chains.convergence
        if chains.iterations < settings.warmup:
            done = chains.iterations
            self._show("warming up", f"{done}/{settings.warmup}", done / settings.warmup)
        elif settings.draws is not None:
            self._show(
                "sampling", f"{chains.drawn}/{settings.draws}", chains.drawn / settings.draws
            )
        elif found is None:
            self._show("sampling", f"{chains.drawn} draws", 1e-3)
        else:
            detail = (
                f"{chains.drawn} draws, ESS {found.ess:.0f}/{settings.min_ess:.0f} "
                f"({found.slowest}), R-hat {found.rhat:.3f}"
            )
            self._show("sampling", detail, min(max(found.ess / settings.min_ess, 1e-3), 0.99))
