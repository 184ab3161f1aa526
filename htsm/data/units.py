"""The units of readings: their spellings, and conversion between those of one kind."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np


class Unit(NamedTuple):
    """A value times `scale`, plus `offset`, is in the first unit of its kind."""

    name: str
    kind: str
    scale: float
    offset: float


_FOOT = 0.3048
_KINDS: dict[str, dict[str, tuple[float, ...]]] = {
    "temperature": {
        "°C, C, degC, celsius, degree C, degree Celsius, graden Celsius": (1,),
        "°F, F, degF, fahrenheit, degree F, degree Fahrenheit": (5 / 9, -160 / 9),
        "K, kelvin, degK, degree K": (1, -273.15),
    },
    "depth": {
        "mm, millimetre, millimeter, kg m-2, kg/m2, l/m2": (1,),
        "cm, centimetre, centimeter": (10,),
        "m, metre, meter": (1000,),
        "in, inch, inches": (25.4,),
        "ft, foot, feet": (1000 * _FOOT,),
    },
    "intensity": {
        "mm/day, mm/d, mm day-1, mm d-1, kg m-2 d-1": (1,),
        "mm/h, mm/hr, mm/hour, mm h-1, mm hr-1": (24,),
        "kg m-2 s-1, kg/m2/s, mm/s, mm s-1": (86_400,),
    },
    "speed": {
        "m/s, m s-1, mps, m/sec": (1,),
        "km/h, km h-1, kph, kmh": (1 / 3.6,),
        "mph": (0.44704,),
        "knots, kt, kn": (1852 / 3600,),
    },
    "flow": {
        "m3/s, m3 s-1, cumec": (1,),
        "ft3/s, cfs, ft3 s-1, cubic feet per second": (_FOOT**3,),
        "l/s, l s-1": (1e-3,),
    },
    "pressure": {"hPa, mbar, mb, millibar": (1,), "Pa": (0.01,), "kPa": (10,)},
    "concentration": {
        "ppb, ppbv, parts per billion": (1,),
        "ppm, ppmv, parts per million": (1000,),
    },
    "share": {"%, percent, procenten": (1,), "fraction, 1": (100,)},
    "duration": {"hours, uur": (1,), "minutes": (1 / 60,)},
}


def _key(spelling: str) -> str:
    text = unicodedata.normalize("NFKC", spelling.replace("º", "°")).casefold()
    text = re.sub(r"(?<=[a-z]{2})s\b", "", text.replace("_", " ").replace("\u2212", "-"))
    return re.sub(r"[\s*^.°]", "", text)


_UNITS = {
    _key(spelling): Unit(spellings.split(", ")[0], kind, line[0], sum(line[1:]))
    for kind, units in _KINDS.items()
    for spellings, line in units.items()
    for spelling in spellings.split(", ")
}


def known(spelling: str) -> Unit | None:
    return _UNITS.get(_key(spelling))


def usual_spelling(spelling: str) -> str:
    return unit.name if (unit := known(spelling)) else spelling


def same(first: str, second: str) -> bool:
    return (known(first) or _key(first)) == (known(second) or _key(second))


def without_noise(values: np.ndarray, largest: float | None = None) -> np.ndarray:
    """Equal rounded readings must stay equal, whatever the arithmetic that led to them."""
    largest = largest or np.nanmax(np.abs(values), initial=0.0)
    return values.round(12 - int(np.ceil(np.log10(largest)))) + 0.0 if largest else values


def convert(values: np.ndarray, source: str, target: str) -> np.ndarray | None:
    """None if either unit is unknown, or they measure different things."""
    old, new = known(source), known(target)
    if old is None or new is None or old.kind != new.kind:
        return None
    moved = (values * old.scale + old.offset - new.offset) / new.scale
    return without_noise(moved, np.nanmax(np.abs(moved), initial=abs(old.offset)))
