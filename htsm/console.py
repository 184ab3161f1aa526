"""Where progress is shown."""

import threading
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import Any

from rich.console import Console
from rich.progress import track

_bar = threading.Lock()


def progress_console(quiet: bool = False) -> Console:
    """Standard error. A notebook without ipywidgets cannot redraw a bar, and is taken as a log."""
    console = Console(stderr=True, quiet=quiet)
    if console.is_jupyter and find_spec("ipywidgets") is None:
        return Console(stderr=True, quiet=quiet, force_jupyter=False, force_terminal=False)
    return console


def is_live(console: Console) -> bool:
    return console.is_terminal or console.is_jupyter


def progress(steps: Iterable[Any], description: str) -> Iterator[Any]:
    """A bar on a terminal or in a notebook, unless there is one already."""
    console = progress_console()
    if not is_live(console) or not _bar.acquire(blocking=False):
        yield from steps
        return
    try:
        yield from track(list(steps), description, console=console, transient=True)
    finally:
        _bar.release()
