"""What one source says about one variable, and the merging of several sources."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from htsm.data.readers import names
from htsm.data.readers.settings import Settings
from htsm.errors import InputError, warn
from htsm.wording import count, listing, option, when

MAX_CELLS = 200_000_000
DAY = np.timedelta64(1, "D")


class AbsentVariable(InputError):
    """This source lacks the variable, though another may have it."""


@dataclass(frozen=True, eq=False)
class Readings:
    """Values by time and station, not yet matched to a table of stations.

    Attributes:
        source: the file, for messages.
        values: (times, ids).
        times: distinct, in any order.
        places: what the source itself says about its stations, indexed by id.
    """

    source: str
    values: np.ndarray
    times: pd.Index
    ids: list[str]
    places: pd.DataFrame = field(default_factory=pd.DataFrame)
    variable: str = ""
    units: str = ""


def choose_variable(source: str, available: Sequence[str], wanted: str | None) -> int:
    if wanted is None and len(available) == 1:
        return 0
    if wanted is None:
        raise InputError(
            f"{source} holds several variables: {listing(available, 60)}. "
            f"Choose one with {option('variable')}."
        )
    chosen = names.choose(wanted, available)
    if chosen is None:
        raise AbsentVariable(
            f"{source} has no variable {wanted!r}. Choose from: {listing(available, 60)}."
        )
    return chosen


def check_size(source: str, times: int, sites: int) -> None:
    if times * sites > MAX_CELLS:
        raise InputError(
            f"{source} would make a table of {times:,} times by {sites:,} stations, above the "
            f"limit of {MAX_CELLS:,} cells. Give a smaller region or period, and check that "
            "the stations report at the same times."
        )


def first_repeat(labels: pd.Index) -> tuple[int, int] | None:
    """The positions of the first label that comes twice."""
    repeated = labels.duplicated()
    if not repeated.any():
        return None
    second = int(repeated.argmax())
    return int((labels == labels[second]).argmax()), second


def _kind(times: pd.Index) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return "dates"
    return "numbers" if times.dtype.kind in "iuf" else "labels"


def time_step(times: pd.Index) -> np.timedelta64:
    """The commonest interval between dates."""
    steps, counts = np.unique(np.diff(np.sort(times.to_numpy())), return_counts=True)
    return steps[counts.argmax()] if len(steps) else DAY


def _compare_steps(parts: Sequence[Readings]) -> None:
    steps = {time_step(part.times) / DAY: part.source for part in parts if len(part.times) > 10}
    if steps and (longest := max(steps)) > 1.5 * (shortest := min(steps)):
        warn(
            f"Readings are {shortest:g} days apart in {steps[shortest]}, but {longest:g} in "
            f"{steps[longest]}. Check that both measure the same thing."
        )


def _agreed(parts: Sequence[Readings], attribute: str, remedy: str) -> str:
    said = [(getattr(part, attribute), part.source) for part in parts if getattr(part, attribute)]
    for value, source in said:
        if value.casefold() != said[0][0].casefold():
            raise InputError(
                f"The files differ in their {attribute}: {said[0][0]} in {said[0][1]}, "
                f"{value} in {source}. {remedy}"
            )
    return said[0][0] if said else ""


def merge(parts: Sequence[Readings], settings: Settings) -> Readings:
    """Join sources by station and time. Where they overlap, they must agree."""
    first = parts[0]
    for part in parts:
        if _kind(part.times) != _kind(first.times):
            raise InputError(
                f"Times are {_kind(first.times)} in {first.source} but {_kind(part.times)} in "
                f"{part.source}. Give all files the same kind of time."
            )
    if _kind(first.times) == "dates":
        _compare_steps(parts)
    variable = _agreed(parts, "variable", f"Choose one with {option('variable')}.")
    units = _agreed(parts, "units", "Convert them to the same units.")
    times = first.times.append([part.times for part in parts[1:]]).unique()
    if _kind(times) != "labels":
        times = times.sort_values()
    ids = list(dict.fromkeys(station for part in parts for station in part.ids))
    source = first.source if len(parts) == 1 else "The files"
    check_size(source, len(times), len(ids))
    position = {station: j for j, station in enumerate(ids)}
    values = np.full((len(times), len(ids)), np.nan)
    overlap = 0
    for part in parts:
        rows = times.get_indexer(part.times)
        for station, new in zip(part.ids, part.values.T, strict=True):
            old = values[rows, position[station]]
            both = ~np.isnan(old) & ~np.isnan(new)
            if (clash := both & (old != new)).any():
                i = int(clash.argmax())
                holders = listing(other.source for other in parts if station in other.ids)
                raise InputError(
                    f"Station {station} has two values at {when(part.times[i])}: {old[i]:g} and "
                    f"{new[i]:g} (in {holders}). Remove one. If each file is one station, name "
                    f"its column of readings with {option('variable')}."
                )
            overlap += int(both.sum())
            values[rows, position[station]] = np.where(np.isnan(new), old, new)
    if overlap:
        settings.note("", f"Kept one copy of {count(overlap, 'reading')} given twice.")
    known = [part.places for part in parts if not part.places.empty]
    places = pd.concat(known) if known else pd.DataFrame()
    return Readings(source, values, times, ids, places, variable, units)
