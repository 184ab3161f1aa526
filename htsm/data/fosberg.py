"""The Fosberg fire weather index."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from htsm.data.readers import names
from htsm.data.readers.readings import Readings
from htsm.data.readers.settings import Settings
from htsm.data.time.calendars import DAY, Timeline
from htsm.data.units import usual_spelling
from htsm.errors import InputError
from htsm.wording import count, listing, when

_MPH = 0.44704  # in m/s

# For each quantity: its units (their spellings, then scale and offset to °F, % or mph), and
# the range outside which the units must be wrong.
_QUANTITIES = {
    "temperature": (
        {
            "C degC celsius degreesC degreesCelsius degreeCelsius": (1.8, 32.0),
            "F degF fahrenheit degreesF": (1.0, 0.0),
            "K kelvin": (1.8, -459.67),
        },
        (-130.0, 145.0),
    ),
    "humidity": ({"% percent": (1.0, 0.0), "fraction 1": (100.0, 0.0)}, (0.0, 105.0)),
    "wind": (
        {
            "m/s ms-1 mps": (1 / _MPH, 0.0),
            "km/h kph kmh-1": (1 / 3.6 / _MPH, 0.0),
            "mph": (1.0, 0.0),
            "knots knot kt kn kts": (1852 / 3600 / _MPH, 0.0),
        },
        (0.0, 260.0),
    ),
}


def fosberg_index(fahrenheit: np.ndarray, percent: np.ndarray, mph: np.ndarray) -> np.ndarray:
    """(1 - 2x + 1.5x² - 0.5x³) sqrt(1 + U²) / 0.3002, uncapped; 30x is the fuel's moisture."""
    t, h = fahrenheit, percent
    moisture = np.select(
        [h <= 10, h <= 50],
        [0.03229 + 0.281073 * h - 0.000578 * h * t, 2.22749 + 0.160107 * h - 0.014784 * t],
        21.0606 + 0.005565 * h**2 - 0.00035 * h * t - 0.483199 * h,
    )
    x = moisture / 30
    return (1 - 2 * x + 1.5 * x**2 - 0.5 * x**3) * np.sqrt(1 + mph**2) / 0.3002


def _converted(readings: Readings, quantity: str, name: str, units: str) -> pd.DataFrame:
    known, (low, high) = _QUANTITIES[quantity]
    conversions = {
        names.key(word) or word: line for words, line in known.items() for word in words.split()
    }
    choices = [words.split()[0] for words in known]
    if (line := conversions.get(names.key(usual_spelling(units)) or units)) is None:
        said = f"The units {units!r} are unknown" if units else "No units are stated"
        raise InputError(
            f"{said} for the {quantity} {name}. Write {name}:{choices[0]}, choosing from "
            f"{listing(choices)}."
        )
    values = readings.values * line[0] + line[1]
    if (wrong := (values < low) | (values > high)).any():
        row, site = np.argwhere(wrong)[0]
        raise InputError(
            f"Station {readings.ids[site]} has the {quantity} {readings.values[row, site]:g} "
            f"{units} at {when(readings.times[row])}, which is impossible. Check the units, and "
            "that the order is temperature, humidity, wind."
        )
    if quantity == "humidity" and not (values > 1.05).any() and (values > 0).any():
        raise InputError(f"The humidity {name} never exceeds 1%. Write {name}:fraction.")
    return pd.DataFrame(values, readings.times, readings.ids)


def _by_date(
    frames: list[pd.DataFrame], parts: list[Readings], settings: Settings
) -> list[pd.DataFrame]:
    """Daily readings of the three may be stamped at different hours."""
    times = [time for part in parts if (time := part.timeline)]
    daily = len(times) == 3 and all((np.diff(time.days) > 0).all() for time in times)
    if not daily or not np.ptp([time.ticks[0] % DAY for time in times]):
        return frames
    settings.note("", "The three variables are read at different hours, and matched by date.")
    dates = (Timeline(time.days * DAY, time.calendar).labels() for time in times)
    return [frame.set_axis(index) for frame, index in zip(frames, dates, strict=True)]


def read_fosberg(
    variables: str | Sequence[str], read_variable: Callable[[str], Readings], settings: Settings
) -> Readings:
    """`variables` are the temperature, humidity and wind, each as NAME or NAME:UNITS."""
    variables = variables.split(",") if isinstance(variables, str) else variables
    if len(variables) != 3:
        raise InputError(
            "The Fosberg index needs three variables, temperature, humidity and wind, with "
            f"their units, as in TX:C,UN:%,FG:m/s. Got: {listing(variables)}."
        )
    parts, frames, used = [], [], []
    for quantity, variable in zip(_QUANTITIES, variables, strict=True):
        name, _, units = (word.strip() for word in variable.partition(":"))
        parts.append(read_variable(name))
        units = units or parts[-1].units or ("%" if quantity == "humidity" else "")
        frames.append(_converted(parts[-1], quantity, name, units))
        used.append(f"{name} ({units})")
    frames = _by_date(frames, parts, settings)
    times = frames[0].index.union(frames[1].index).union(frames[2].index)
    ids = list(dict.fromkeys(station for part in parts for station in part.ids))
    aligned = [frame.reindex(index=times, columns=ids).to_numpy() for frame in frames]
    values = fosberg_index(*aligned)
    partial = (np.isnan(values) & ~np.isnan(aligned).all(axis=0)).sum()
    lost = f" It is missing in {count(partial, 'cell')} with only some of them." if partial else ""
    settings.note("", f"The Fosberg index is computed from {listing(used)}, with no cap.{lost}")
    places = pd.concat([part.places for part in parts])
    return replace(
        parts[0],
        values=values,
        times=times,
        ids=ids,
        places=places,
        variable="Fosberg index",
        units="",
    )
