"""What the user said about the files, and what the readers have to tell the user."""

import codecs
from dataclasses import dataclass, field

from htsm.errors import InputError

SPELLING = "date_order", "decimal", "missing", "encoding"  # the options that suit any table


@dataclass(frozen=True)
class Settings:
    """The options of `read`, the ids of the station table, and the notes gathered so far."""

    time_column: str | None = None
    station_column: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    sheet: str | None = None
    listed_ids: frozenset[str] = frozenset()
    excluded_ids: frozenset[str] = frozenset()
    notes: dict[str, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"The date order {self.date_order!r} is not dmy, mdy or ymd.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark {self.decimal!r} is not '.' or ','.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"The encoding {self.encoding!r} is unknown. Give one such as cp1250 or shift_jis."
            ) from None

    def note(self, source: str, sentence: str) -> None:
        """Record an assumption. One that holds for many files is told once."""
        self.notes.setdefault(sentence, []).append(source)

    def sentences(self) -> tuple[str, ...]:
        told = []
        for sentence, sources in self.notes.items():
            first, *others = dict.fromkeys(sources)
            where = f"{first} and {len(others)} more" if others else first
            told.append(f"{where}: {sentence}" if where else sentence)
        return tuple(told)
