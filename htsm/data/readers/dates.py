"""Cells as times: dates in their many spellings, years, or plain labels."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import cftime
import numpy as np
import pandas as pd

from htsm.data.readers import names
from htsm.data.readers.numbers import MISSING_WORDS
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.data.time.calendars import MONTHS, STANDARD, Timeline, assemble
from htsm.data.time.zones import Locate, on_one_clock
from htsm.errors import InputError
from htsm.wording import option

_MONTHS = [name[:3].casefold() for name in MONTHS]
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?"
_REST = r"(?:(?:t|,? +)(?P<rest>\d.*)|(?P<zone>z|[+-]\d\d:?\d\d))?"
_SPELLINGS = [
    re.compile(pattern + _REST)
    for pattern in (
        r"(?P<y>\d{4})[-/.年](?P<m>\d{1,2})[-/.月](?P<d>\d{1,2})日?",
        r"(?P<y>\d{4})[-/](?P<m>\d{1,2})",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)(?=[t ])",
        r"(?P<a>\d{1,2})[-/.](?P<b>\d{1,2})[-/.](?P<c>\d{4}|\d\d)",
        r"(?P<m>\d{1,2})[-/](?P<y>\d{4})",
        rf"{_WEEKDAY}{_DAY}[-/ ]?{_MONTH},?[-/ ]?(?P<y>\d{{4}}|\d\d)",
        rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY},?[-/ ](?P<y>\d{{4}})",
        rf"(?P<y>\d{{4}})[-/ ]{_MONTH}(?:[-/ ]{_DAY})?",
        rf"{_MONTH}[-/ ](?P<y>\d{{4}})",
    )
]
_CLOCK = re.compile(
    r"(\d{1,2})(?::?(\d\d)(?::?(\d\d(?:\.\d+)?))?)? ?([ap]m)? ?(?:(z|utc|gmt)?"
    r"(?:([+-])(\d\d):?(\d\d)?)?)"
)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

Spelling = dict[str, str]


def _spelling(text: str) -> Spelling | None:
    text = text.casefold()
    return next((m.groupdict() for p in _SPELLINGS if (m := p.fullmatch(text))), None)


def looks_like_date(text: str) -> bool:
    return _spelling(text) is not None


def clock(text: str) -> tuple[float, float]:
    """A time of day and its offset from UTC, in seconds; NaN for what is absent or invalid."""
    match = _CLOCK.fullmatch(text.casefold())
    if match is None:
        return np.nan, np.nan
    hour, minute, second = (float(part or 0) for part in match.group(1, 2, 3))
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "pm")
    seconds = 3600 * hour + 60 * minute + second
    offset = 0.0 if match[5] else np.nan
    if match[6]:
        offset = int(match[6] + "1") * (3600 * int(match[7]) + 60 * int(match[8] or 0))
    return (seconds if seconds <= 86400 and minute < 60 and second < 61 else np.nan), offset


class Stamps(NamedTuple):
    """Times as written. Dates are elapsed time on their calendar, which `settled` labels.

    Attributes:
        offsets: of each from UTC, in seconds, where any is known.
        clocks: the seconds since midnight as written, where that may be 24:00.
    """

    times: pd.Index
    offsets: np.ndarray | None = None
    clocks: np.ndarray | None = None


def settled(
    stamps: Stamps, sites: np.ndarray | None, source: str, locate: Locate, settings: Settings
) -> pd.Index:
    """On one clock. `sites` says whose each stamp is, where they are of several stations."""
    times, offsets = stamps.times, stamps.offsets
    if not isinstance(times, pd.DatetimeIndex):
        return times
    ticks = times.as_unit("us").asi8
    if offsets is not None or settings.time_zone:
        offsets = np.full(len(ticks), np.nan) if offsets is None else offsets
        sites = np.zeros(len(ticks), int) if sites is None else sites
        ticks, note = on_one_clock(ticks, offsets, sites, settings.time_zone, locate)
        if note:
            settings.note(source, note)
    rows, distinct = pd.factorize(ticks)
    return Timeline(distinct, settings.calendar).labels()[rows]


def parse_times(
    texts: list[str], heading: str, source: str, locate: Locate, settings: Settings
) -> pd.Index:
    stamps = parse_stamps(texts, heading, source, locate, settings, Table.epoch)
    return settled(stamps, None, source, locate, settings)


def parse_stamps(
    texts: list[str], heading: str, source: str, locate: Locate, settings: Settings, epoch: str
) -> Stamps:
    """Distinct cells of a time column as dates, else numbers, else labels.

    `locate` turns a position in `texts` into a place in the source.
    """
    texts = [names.tidy(text) for text in texts]
    for i, text in enumerate(texts):
        if text.casefold() in MISSING_WORDS or text == "NaT":
            raise InputError(f"{locate(i)}: the time is missing. Fill it in or delete the row.")
    if settings.date_format:
        return _formatted(texts, locate, settings.date_format, settings.calendar)
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    numeric = np.isfinite(numbers)
    if numeric.all():
        found = _compact(numbers, locate, settings.calendar)
        return found or _counted(numbers, names.key(heading), source, epoch, settings)
    spellings = [_spelling(text) for text in texts]
    dated = np.array([spelling is not None for spelling in spellings])
    if _are_winters(texts):
        dated[:] = False
    elif dated.all():
        return _from_spellings([s for s in spellings if s], texts, source, locate, settings)
    if dated.any() or numeric.mean() >= 0.5:
        _refuse_invalid(~dated if dated.any() else ~numeric, texts, locate)
    if names.key(heading) in names.DATE:
        _refuse_invalid(~dated, texts, locate)
    settings.note(source, f"Times such as {texts[0]!r} are kept as labels, not as dates.")
    return Stamps(pd.Index(texts))


def _are_winters(texts: Sequence[str]) -> bool:
    """Labels such as 1990/91, which only look like months."""
    found = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text) for text in texts]
    return len(texts) > 1 and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in found)


def calendar_remedy(text: str) -> str:
    """For a date that is invalid, but not on a climate model's calendar."""
    february = r"02\W?(29|30)|(29|30)\W0?2|\b2\W+(29|30)|month '2', day '(29|30)"
    if not re.search(february, text, re.IGNORECASE):
        return ""
    return f" If the dates are a climate model's, give {option('calendar')}, such as 360_day."


def _refuse_invalid(invalid: np.ndarray, texts: Sequence[str], locate: Locate) -> None:
    if invalid.any():
        i = int(invalid.argmax())
        raise InputError(
            f"{locate(i)}: {texts[i]!r} is not a valid date or time. Correct it, or give its "
            f"spelling, such as %d/%m/%Y, with {option('date_format')}.{calendar_remedy(texts[i])}"
        )


def _formatted(texts: Sequence[str], locate: Locate, spelling: str, calendar: str) -> Stamps:
    try:
        if calendar != STANDARD:
            dates = [cftime.datetime.strptime(text, spelling, calendar) for text in texts]
            ticks = cftime.date2num(dates, "microseconds since 1970-01-01", calendar)
            return Stamps(pd.DatetimeIndex(np.asarray(ticks, "M8[us]")))
        utc = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True).tz_localize(None)
        _refuse_invalid(utc.isna(), texts, locate)
        if "%z" not in spelling:
            return Stamps(utc, np.zeros(len(utc)) if "%Z" in spelling else None)
        offsets = pd.to_timedelta([datetime.strptime(t, spelling).utcoffset() for t in texts])
    except InputError:
        raise
    except (ValueError, re.error) as error:
        raise InputError(
            f"The date format {spelling!r} is not valid ({error}). Give one such as %d/%m/%Y."
        ) from None
    return Stamps(utc + offsets, offsets.total_seconds().to_numpy())


def _compact(numbers: np.ndarray, locate: Locate, calendar: str) -> Stamps | None:
    """From 202001 to 20200131235959."""
    typical = np.sort(numbers)[len(numbers) // 2]
    digits = len(f"{typical:.0f}")
    if (numbers % 1).any() or np.abs(numbers).max() >= 1e15 or digits not in (6, 8, 10, 12, 14):
        return None
    if not 1600 <= typical // 10 ** (digits - 4) <= 2400:
        return None
    full = numbers * 10.0 ** (14 - digits) + 1e6 * (digits == 6)
    month, day, hour, minute, second = (full // 10**k % 100 for k in (8, 6, 4, 2, 0))
    clocks = 3600 * hour + 60 * minute + second
    times = assemble(full // 1e10, month, day, calendar) + clocks.astype("m8[s]")
    invalid = np.isnat(times) | (full < 1e13) | (clocks > 86400) | (minute > 59) | (second > 60)
    if invalid.mean() > (0.5 if digits == 8 else 0.1):
        return None
    _refuse_invalid(invalid, [f"{number:.0f}" for number in numbers], locate)
    return Stamps(pd.DatetimeIndex(times), None, clocks)


def _counted(
    numbers: np.ndarray, heading: str, source: str, epoch: str, settings: Settings
) -> Stamps:
    """A spreadsheet's days or Unix times, under a heading that allows them; else mere numbers."""
    low, high = numbers.min(), numbers.max()
    # Years stay below 3000, a count starts low, and spreadsheets miscount before March 1900.
    if heading in names.DATE and low > 60 and 3000 < high < 110_000:
        day = (pd.Timestamp("2020-01-01") - pd.Timestamp(epoch)).days
        settings.note(source, f"Dates are read as spreadsheet day numbers ({day} is 2020-01-01).")
        return Stamps(pd.to_datetime(numbers, unit="D", origin=epoch).round("s"))
    if heading in names.TIME and low > 1e8 and high < 5e12:
        unit = "milliseconds" if high > 5e9 else "seconds"
        settings.note(source, f"Times are read as {unit} since 1970, in UTC.")
        times = pd.to_datetime(numbers, unit="ms" if high > 5e9 else "s")
        return Stamps(times, np.zeros(len(times)))
    whole = (numbers % 1 == 0).all() and np.abs(numbers).max() < 1e18
    return Stamps(pd.Index(numbers.astype(np.int64) if whole else numbers))


def _dates_in_order(spellings: list[Spelling], order: str, calendar: str) -> np.ndarray:
    parts = np.empty((3, len(spellings)), int)
    this_year = pd.Timestamp.now().year
    for i, found in enumerate(spellings):
        if "a" in found:
            found = dict(zip(order, (found["a"], found["b"], found["c"]), strict=True))
        year = int(found["y"])
        if len(found["y"]) <= 2:
            year = this_year - (this_year - year) % 100
        month = _MONTHS.index(found["name"]) + 1 if "name" in found else int(found["m"])
        parts[:, i] = year, month, int(found.get("d") or 1)
    return assemble(parts[0], parts[1], parts[2], calendar)


def _from_spellings(
    spellings: list[Spelling], texts: list[str], source: str, locate: Locate, settings: Settings
) -> Stamps:
    unordered = [i for i, found in enumerate(spellings) if "a" in found]
    orders = [settings.date_order] if settings.date_order else _ORDERS if unordered else ["ymd"]
    readings = {order: _dates_in_order(spellings, order, settings.calendar) for order in orders}
    if len(readings) > 1 and not all(len(spellings[i]["a"]) == 2 for i in unordered):
        del readings["ymd"]
    elif len(readings) > 1:
        # With the year last, reading it first scatters the days of one month over 31 years.
        spans = {o: np.ptp(d) for o, d in readings.items() if not np.isnat(d).any()}
        if "ymd" in spans and spans["ymd"] > 2 * min(spans.values()):
            del readings["ymd"]
    order = min(readings, key=lambda name: np.isnat(readings[name]).sum())
    dates = readings[order]
    if unordered and settings.date_order and np.isnat(dates[unordered]).any():
        i = unordered[int(np.isnat(dates[unordered]).argmax())]
        raise InputError(
            f"{locate(i)}: {texts[i]!r} is not a date with the {_ORDERS[order]}. "
            f"Correct it or change {option('date_order')}."
        )
    _refuse_invalid(np.isnat(dates), texts, locate)
    for rival, others in readings.items():
        if not np.isnat(others).any() and (others != dates).any():
            i = int((others != dates).argmax())
            raise InputError(
                f"{locate(i)}: {texts[i]!r} may have the {_ORDERS[order]} or the "
                f"{_ORDERS[rival]}. Say which, {order} or {rival}, with {option('date_order')}."
            )
    if unordered:
        settings.note(source, f"Dates are read with the {_ORDERS[order]}.")
    if any(len(found.get("c") or found["y"]) == 2 for found in spellings):
        settings.note(source, "Two-digit years are placed in the last hundred years.")

    rests = [found["rest"] or "0" for found in spellings]
    clocks = {rest: clock(rest) for rest in set(rests)}
    seconds, offsets = np.array([clocks[rest] for rest in rests]).T
    _refuse_invalid(np.isnan(seconds), texts, locate)
    times = pd.DatetimeIndex(dates + np.round(seconds * 1e6).astype("m8[us]"))
    return Stamps(times, None if np.isnan(offsets).all() else offsets, seconds)
