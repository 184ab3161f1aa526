"""Phrases shared by the notes and the errors."""

from collections.abc import Iterable
from typing import Any

import pandas as pd


def count(number: Any, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[Any], most: int = 8) -> str:
    names = [name for name in map(str, items) if name]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def when(time: Any) -> str:
    if isinstance(time, pd.Timestamp):
        return str(time).removesuffix(" 00:00:00")
    return str(time)


def option(name: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"
