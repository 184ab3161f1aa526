"""Ctrl-C, and the SIGTERM by which a scheduler ends a job, as requests to stop and save."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

terminated = threading.Event()  # whether a command has had SIGTERM


@contextmanager
def _handling(number: signal.Signals, handler: Callable[..., None]) -> Iterator[None]:
    previous = signal.getsignal(number)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


def _interrupt(*_: Any) -> None:
    if not terminated.is_set():
        terminated.set()
        raise KeyboardInterrupt


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """For a command, which then tidies up as after Ctrl-C."""
    terminated.clear()
    with _handling(signal.SIGTERM, _interrupt):
        yield


@contextmanager
def deferred(then_end: bool) -> Iterator[threading.Event]:
    """Either signal sets the event. A second Ctrl-C is immediate.

    Args:
        then_end: let SIGTERM take its course afterwards, as the block has saved its work.
    """
    asked, ended = threading.Event(), threading.Event()
    on_interrupt, on_terminate = map(signal.getsignal, (signal.SIGINT, signal.SIGTERM))

    def interrupt(*_: Any) -> None:
        asked.set()
        signal.signal(signal.SIGINT, on_interrupt)

    def terminate(*_: Any) -> None:
        asked.set()
        (terminated if on_terminate is _interrupt else ended).set()

    with _handling(signal.SIGINT, interrupt), _handling(signal.SIGTERM, terminate):
        yield asked
    if ended.is_set() and callable(on_terminate):
        on_terminate(signal.SIGTERM, None)
    elif ended.is_set() and then_end:
        raise SystemExit(128 + signal.SIGTERM)
