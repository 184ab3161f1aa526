"""Where progress is shown."""

import threading
import time
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, track

_bar = threading.Lock()


def progress_console(quiet: bool = False) -> Console:
    """Standard error. A notebook without ipywidgets cannot redraw a bar, and is taken as a log."""
    console = Console(stderr=True, quiet=quiet)
    if console.is_jupyter and find_spec("ipywidgets") is None:
        return Console(stderr=True, quiet=quiet, force_jupyter=False, force_terminal=False)
    return console


def is_live(console: Console) -> bool:
    return console.is_terminal or console.is_jupyter


def progress(steps: Iterable[Any], description: str, logged: bool = False) -> Iterator[Any]:
    """A bar on a terminal or in a notebook, unless there is one already.

    If `logged`, a log gets a line now and then.
    """
    console = progress_console()
    if logged and not is_live(console):
        listed, due = list(steps), time.monotonic() + _LOG_EVERY
        for done, step in enumerate(listed, 1):
            yield step
            if time.monotonic() > due:
                console.print(f"{description}: {done / len(listed):.0%}", highlight=False)
                due = time.monotonic() + _LOG_EVERY
        return
    if not is_live(console) or not _bar.acquire(blocking=False):
        yield from steps
        return
    try:
        yield from track(list(steps), description, console=console, transient=True)
    finally:
        _bar.release()


_LOG_EVERY, _LONGEST_SILENCE = 10, 120  # seconds, in a log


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
        self.show("compiling", "", None)
        return self

    def __exit__(self, *_: object) -> None:
        if not self._progress.disable:
            self._progress.stop()

    def say(self, sentence: str) -> None:
        """A line that stays, above the bar."""
        self._console.print(sentence, highlight=False, markup=False)

    def show(self, stage: str, detail: str, share: float | None) -> None:
        text = f"{stage} {detail}".strip()
        self._progress.update(self._task, description=text, total=share and 1.0, completed=share)
        mark, now = (stage, int(5 * (share or 0))), time.monotonic()
        if not self._live and (self._logged != mark or now > self._due):
            self._console.print(text, highlight=False)
            self._logged, self._due = mark, now + _LONGEST_SILENCE
