"""Cells as times: dates in their many spellings, years, or plain labels."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from htsm.data.readers import names, numbers
from htsm.data.readers.numbers import MISSING_WORDS
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.errors import InputError
from htsm.wording import option

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?"
_REST = r"(?:(?:t|,? +)(?P<rest>\d.*)|(?P<zulu>z))?"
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
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

Locate = Callable[[int], str]


def _spelling(text: str) -> dict[str, str] | None:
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


def assemble(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates from their parts; NaT where the calendar has no such day."""
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (year >= 1) & (year <= 9999)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(int).astype("M8[M]")
    dates = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(int).astype("m8[D]")
    valid &= dates.astype("M8[M]") == months
    return np.where(valid, dates.astype("M8[us]"), np.datetime64("NaT", "us"))


def parse_times(
    texts: Sequence[str], heading: str, source: str, locate: Locate, settings: Settings
) -> pd.Index:
    """Distinct cells of a time column as dates, else numbers, else labels.

    `locate` turns a position in `texts` into a place in the source.
    """
    texts = [names.tidy(text) for text in texts]
    for i, text in enumerate(texts):
        if text.casefold() in MISSING_WORDS or text == "NaT":
            raise InputError(f"{locate(i)}: the time is missing. Fill it in or delete the row.")
    if settings.date_format:
        return _formatted(texts, locate, settings.date_format)
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    numeric = np.isfinite(numbers)
    if numeric.all():
        return _from_numbers(numbers, names.key(heading), source, locate, settings)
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
    return pd.Index(texts)


def _are_winters(texts: Sequence[str]) -> bool:
    """Labels such as 1990/91, which only look like months."""
    found = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text) for text in texts]
    return len(texts) > 1 and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in found)


def _refuse_invalid(invalid: np.ndarray, texts: Sequence[str], locate: Locate) -> None:
    if invalid.any():
        i = int(invalid.argmax())
        raise InputError(
            f"{locate(i)}: {texts[i]!r} is not a valid date or time. Correct it, or give its "
            f"spelling, such as %d/%m/%Y, with {option('date_format')}."
        )


def _formatted(texts: Sequence[str], locate: Locate, spelling: str) -> pd.Index:
    try:
        times = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(
            f"The date format {spelling!r} is not valid ({error}). Give one such as %d/%m/%Y."
        ) from None
    _refuse_invalid(times.isna(), texts, locate)
    return times.tz_localize(None).as_unit("us")


def _from_numbers(
    numbers: np.ndarray, heading: str, source: str, locate: Locate, settings: Settings
) -> pd.Index:
    whole = bool((numbers % 1 == 0).all() and np.abs(numbers).max() < 1e18)
    low, high = numbers.min(), numbers.max()
    typical = np.sort(numbers)[len(numbers) // 2]
    digits = len(f"{typical:.0f}")
    if whole and digits in _COMPACT and 1600 <= typical // 10 ** (digits - 4) <= 2400:
        texts = [f"{number:.0f}" for number in numbers]
        times = pd.to_datetime(texts, format=_COMPACT[digits], errors="coerce")
        invalid = times.isna() | np.array([len(text) != digits for text in texts])
        if invalid.mean() <= (0.5 if digits == 8 else 0.1):
            _refuse_invalid(invalid, texts, locate)
            return times.as_unit("us")
    if heading in names.DATE and low > 3000 and high < 110_000:
        settings.note(source, "Dates are read as spreadsheet day numbers (43831 is 2020-01-01).")
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s").as_unit("us")
    if heading in names.TIME and low > 1e8 and high < 5e12:
        unit = "milliseconds" if high > 5e9 else "seconds"
        settings.note(source, f"Times are read as {unit} since 1970, in UTC.")
        return pd.to_datetime(numbers, unit="ms" if high > 5e9 else "s").as_unit("us")
    return pd.Index(numbers.astype(np.int64) if whole else numbers)


def _dates_in_order(spellings: Sequence[dict[str, str]], order: str) -> np.ndarray:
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
    return assemble(*parts)


def _from_spellings(
    spellings: Sequence[dict[str, str]],
    texts: Sequence[str],
    source: str,
    locate: Locate,
    settings: Settings,
) -> pd.Index:
    unordered = [i for i, found in enumerate(spellings) if "a" in found]
    orders = (
        [settings.date_order] if settings.date_order else list(_ORDERS if unordered else ["ymd"])
    )
    readings = {order: _dates_in_order(spellings, order) for order in orders}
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
    # Local midnights label days: moving them to UTC would change the date.
    if seconds.any() and np.nan_to_num(offsets).any():
        if np.isnan(offsets).any():
            i = int(np.isnan(offsets).argmax())
            raise InputError(
                f"{locate(i)}: {texts[i]!r} has no offset from UTC, but other times do. Add it."
            )
        seconds = seconds - offsets
        settings.note(source, "Times are converted to UTC.")
    return pd.DatetimeIndex(dates + np.round(seconds * 1e6).astype("m8[us]"))


def find_time(table: Table, settings: Settings) -> list[int]:
    """One column; a date and a time of day; or a year, month, day, hour and minute. Or none."""
    if settings.time_column:
        if "," in settings.time_column and settings.time_column not in table.header:
            return [table.named(name) for name in settings.time_column.split(",")]
        return [table.named(settings.time_column)]
    free = [j for j, name in enumerate(table.header) if name not in settings.listed_ids]
    date = table.find(names.DATE, free)
    if date is None:
        date = next((j for j in free if _holds_dates(table, j)), None)
    if date is not None:
        hour = table.find(names.CLOCK, (j for j in free if j != date))
        timed = any(":" in text and "00:00:00" not in text for text in table.sample(date))
        if hour is None or timed or any(np.isnan(clock(text)[0]) for text in table.sample(hour)):
            return [date]
        return [date, hour]
    parts = []
    for keys in (names.YEAR, names.MONTH, names.DAY, names.CLOCK, names.MINUTE):
        if (column := table.find(keys, free)) is None:
            break
        parts.append(column)
    single = table.find(names.TIME, free)
    if single is not None and len(parts) < 3:
        return [single]
    if not parts and table.find(names.MONTH, free) is None:
        single = table.find(names.DAY, free)
    return parts or ([] if single is None else [single])


def _holds_dates(table: Table, column: int) -> bool:
    cells = table.sample(column)[:3] if table.is_text(column) else []
    return bool(cells) and all(map(looks_like_date, cells))


def row_times(table: Table, columns: list[int], settings: Settings) -> pd.Index:
    first, *rest = columns
    codes, texts = table.distinct(first)
    times = parse_times(
        texts,
        table.header[first],
        table.name,
        lambda i: table.place(int((codes == i).argmax()), first),
        settings,
    )[codes]
    if not rest:
        return times
    if not isinstance(times, pd.DatetimeIndex):
        year, month, *day = (numbers.convert(table, j, ".", settings)[0] for j in columns[:3])
        times = pd.DatetimeIndex(assemble(year, month, day[0] if day else np.ones_like(year)))
        rest = columns[3:]
    if rest:
        codes, texts = table.distinct(rest[0])
        times += pd.to_timedelta([clock(text)[0] for text in texts], "s")[codes]
    if rest[1:]:
        times += pd.to_timedelta(numbers.convert(table, rest[1], ".", settings)[0], "m")
    if times.hasnans:
        row = int(times.isna().argmax())
        parts = ", ".join(f"{table.header[j]} {table.cell(row, j)!r}" for j in columns)
        raise InputError(f"{table.place(row)}: {parts} is not a valid time. Correct it.")
    return times.as_unit("us")
