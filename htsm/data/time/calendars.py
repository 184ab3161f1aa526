"""Times as a count of microseconds on their own calendar, and as the labels that users see."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import pandas as pd

SECOND = 1_000_000
MINUTE, HOUR, DAY = 60 * SECOND, 3_600 * SECOND, 86_400 * SECOND
STANDARD = "standard"
YEAR_DAYS = {STANDARD: 365.25, "julian": 365.25, "noleap": 365, "all_leap": 366, "360_day": 360}
MONTHS = list(pd.date_range("2001", periods=12, freq="MS").month_name())  # in any locale
_LABEL = r"(\d{4})-(\d\d)-(\d\d) (\d\d):(\d\d):(\d\d)"


def first_days(months: Any, calendar: str) -> np.ndarray:
    """The first day of each month. Both count from January 1970."""
    months = np.asarray(months, np.int64)
    if calendar == STANDARD:
        return months.astype("M8[M]").astype("M8[D]").astype(np.int64)
    distinct, back = np.unique(months, return_inverse=True)
    firsts = [cftime.datetime(1970 + m // 12, m % 12 + 1, 1, calendar=calendar) for m in distinct]
    days = cftime.date2num(firsts, "days since 1970-01-01", calendar)
    return np.asarray(days, np.int64)[back].reshape(months.shape)


def assemble(year: Any, month: Any, day: Any, calendar: str = STANDARD) -> np.ndarray:
    """Midnights from their parts, as elapsed time; NaT where the calendar has no such day."""
    year, month, day = np.broadcast_arrays(year, month, day)
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (year >= 0) & (year <= 9999)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    valid &= (year > 0) | (calendar not in (STANDARD, "julian"))
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64)
    days = first_days(months, calendar) + np.where(valid, day - 1, 0).astype(np.int64)
    valid &= days < first_days(months + 1, calendar)
    return np.where(valid, (days * DAY).astype("M8[us]"), np.datetime64("NaT", "us"))


@dataclass(frozen=True, eq=False)
class Timeline:
    """`ticks` are microseconds since 1970-01-01, so that a difference is a true duration."""

    ticks: np.ndarray
    calendar: str = STANDARD

    @classmethod
    def of(cls, times: pd.Index, calendar: str = STANDARD) -> "Timeline | None":
        """None for times that are numbers or mere labels."""
        if isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None).as_unit("us")
            if calendar == STANDARD:
                return cls(times.asi8)
            parts, clock = (times.year, times.month, times.day), times.asi8 % DAY
        elif calendar == STANDARD:
            return None
        else:
            fields = times.str.extract(_LABEL).to_numpy().astype(np.int64)
            parts, clock = tuple(fields.T[:3]), fields[:, 3:] @ np.array([HOUR, MINUTE, SECOND])
        year, month, day = map(np.asarray, parts)
        return cls(assemble(year, month, day, calendar).astype(np.int64) + clock, calendar)

    @property
    def days(self) -> np.ndarray:
        return self.ticks // DAY

    @cached_property
    def months(self) -> np.ndarray:
        """Counted from January 1970."""
        if self.calendar == STANDARD:
            return self.ticks.astype("M8[us]").astype("M8[M]").astype(np.int64)
        rough = self.days * 12 // YEAR_DAYS[self.calendar]
        near = np.arange(rough.min() - 1, rough.max() + 2, dtype=np.int64)
        return near[np.searchsorted(first_days(near, self.calendar), self.days, "right") - 1]

    @property
    def year(self) -> np.ndarray:
        return self.months // 12 + 1970

    @property
    def month(self) -> np.ndarray:
        return self.months % 12 + 1

    @property
    def day(self) -> np.ndarray:
        return self.days - first_days(self.months, self.calendar) + 1

    def new_year(self, later: int = 0) -> np.ndarray:
        """The first day of each time's year, or of a later one."""
        return first_days((self.months // 12 + later) * 12, self.calendar)

    def labels(self) -> pd.Index:
        """Dates; or, on a calendar with days that dates lack, text such as 2090-02-30 00:00:00."""
        if self.calendar == STANDARD:
            return pd.DatetimeIndex(self.ticks.astype("M8[us]"))
        parts, clock = (self.year, self.month, self.day), self.ticks % DAY
        dates = assemble(*parts) + clock.astype("m8[us]")
        if self.calendar in ("noleap", "julian") and not np.isnat(dates).any():
            return pd.DatetimeIndex(dates)
        fields = zip(*parts, clock // HOUR, clock // MINUTE % 60, clock // SECOND % 60, strict=True)
        return pd.Index(["{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*each) for each in fields])
