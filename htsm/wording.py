"""Phrases shared by the notes and the errors."""

from collections.abc import Iterable
from typing import Any


def count(number: Any, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[Any], most: int = 8) -> str:
    names = [name for name in map(str, items) if name]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def when(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


def option(name: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def name_stations(network: Any, chosen: Any) -> str:
    """For example "station A" or "12 stations (A, B, ... and 4 more)", from a mask."""
    ids = [str(label) for label in network.stations.index[chosen]]
    return f"station {ids[0]}" if len(ids) == 1 else f"{len(ids)} stations ({listing(ids)})"


def joined(names: list[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
