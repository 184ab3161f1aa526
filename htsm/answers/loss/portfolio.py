"""An exposure table and a damage curve, read and checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from htsm.answers.places.places import Places, resolve_places
from htsm.answers.question import Question
from htsm.data.readers import numbers
from htsm.data.readers.settings import Settings
from htsm.data.readers.sources import expand, read_table
from htsm.data.readers.stations import station_table
from htsm.data.readers.table import Table
from htsm.data.station_data import axes
from htsm.errors import InputError
from htsm.wording import listing


def _read(given: Any, what: str, wanted: tuple[str, ...], settings: Settings) -> Table:
    first, *others = expand(given, what)
    if others:
        raise InputError(f"The {what} comes in several files. Join them into one table.")
    table = read_table(first, "id" in wanted, settings)
    if missing := [name for name in wanted if table.find([name]) is None]:
        raise InputError(
            f"{table.name} has no column {' or '.join(missing)}; its columns are "
            f"{listing(filter(None, table.header))}. The {what} needs {', '.join(wanted)}."
        )
    return table


def _rows(table: Table, chosen: np.ndarray) -> str:
    """They are named as the reader finds them, with any id."""
    rows, ids = np.flatnonzero(chosen), table.find(["id"])
    named = (
        f"{table.lines[k]}" + ("" if ids is None else f" ({table.cell(k, ids)})") for k in rows
    )
    kind = "line" if table.separator else "row"
    return f"{table.name}, {kind}{'s' * (len(rows) > 1)} {listing(named)}"


def _refuse(table: Table, chosen: np.ndarray, message: str) -> None:
    if chosen.any():
        raise InputError(f"{_rows(table, chosen)}: {message}")


def _numbers(table: Table, settings: Settings, *names: str) -> list[np.ndarray]:
    columns = [table.keys.index(name) for name in names]
    mark = numbers.decimal_mark(table, columns, settings)
    found = [numbers.convert(table, column, mark, settings)[0] for column in columns]
    for name, values in zip(names, found, strict=True):
        _refuse(table, ~np.isfinite(values), f"the {name} is missing or is no number. Give one.")
    return found


def _damage(given: Any, question: Question, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    table = _read(given, "damage table", ("intensity", "fraction"), settings)
    intensity, fraction = _numbers(table, settings, "intensity", "fraction")
    outside = (fraction < 0) | (fraction > 1)
    _refuse(table, outside, "the fraction is outside 0 to 1. Give a share, not a percentage.")
    unsorted = np.diff(intensity, prepend=-np.inf) <= 0
    _refuse(table, unsorted, "the intensity is not above the one before. Sort them, each once.")
    if len(intensity) < 2 or not fraction.any():
        raise InputError(f"{table.name} needs at least two rows, and a fraction above 0.")
    if (falls := np.diff(fraction, prepend=0) < 0).any():
        question.warn(f"{_rows(table, falls)}: the damage falls as the intensity rises.")
    if fraction[0] > 0:
        question.warn(
            f"{_rows(table, intensity == intensity[0])}: the curve starts at {fraction[0]:g} and "
            "is level below that, so even calm weather does damage. Add a row where it is 0."
        )
    network = question.network
    begins = intensity[max(int(np.argmax(fraction > 0)) - 1, 0)]
    if begins > np.nanmax(network.values) or intensity[-1] < np.median(question.peaks.threshold):
        question.warn(
            f"The damage rises between {begins:g} and {intensity[-1]:g}, but the record's extremes "
            f"run from {np.median(question.peaks.threshold):.4g} to {np.nanmax(network.values):.4g}"
            f" {network.units}".rstrip()
            + ". Check that the units are the same."
        )
    return intensity, fraction


@dataclass(frozen=True, eq=False)
class Portfolio:
    """`values` are the totals at each of `places`."""

    places: Places
    values: np.ndarray
    intensity: np.ndarray
    fraction: np.ndarray

    def loss(self, readings: np.ndarray) -> np.ndarray:
        """From (events, places). A place with no reading has no loss."""
        return np.nan_to_num(np.interp(readings, self.intensity, self.fraction)) @ self.values


def read_portfolio(question: Question, exposure: Any, damage: Any, **spelling: Any) -> Portfolio:
    settings, network = Settings(station_column="id", **spelling), question.network
    table = _read(exposure, "exposure table", ("id", "value"), settings)
    (value,) = _numbers(table, settings, "value")
    _refuse(table, value < 0, "the value is negative. Give what could be lost.")
    if not value.any():
        raise InputError(f"Every value in {table.name} is 0. Give what could be lost.")
    assets = station_table(table, settings)
    if not set(axes(network)) <= set(assets):
        raise InputError(f"{table.name} needs {' and '.join(axes(network))}, as the stations have.")
    positions = assets[list(axes(network))].to_numpy(float)
    limits = (540, 90) if network.geographic else np.inf
    lost = ~(np.abs(positions) < np.add(limits, 1e-9)).all(axis=1)
    _refuse(table, lost, f"there is no valid {' and '.join(axes(network))}. Correct the position.")
    if (repeated := assets.index.duplicated(keep=False)).any():
        question.warn(f"{_rows(table, repeated)}: an id is repeated. Every row is counted.")
    places = resolve_places(network, assets)
    if (remote := places.spread(places.remote)).any():
        question.warn(
            f"{_rows(table, remote)}: far outside the network, where the fit says little. They "
            f"hold {value[remote].sum() / value.sum():.1%} of the value. Check their coordinates."
        )
    totals = pd.Series(value).groupby(places.spread(np.arange(len(places)))).sum().to_numpy()
    found = Portfolio(places, totals, *_damage(damage, question, settings))
    for sentence in settings.sentences():
        question.note(sentence)
    return found
