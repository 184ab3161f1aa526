"""Delimited text: its encoding and its separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from htsm.data.readers import rows
from htsm.data.readers.settings import Settings
from htsm.data.readers.table import Table
from htsm.errors import InputError
from htsm.wording import option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def to_utf8(content: bytes, name: str, settings: Settings) -> bytes:
    """The option names the encoding of those files that do not show their own."""
    head = content[:2000]
    marked = next((code for mark, code in _MARKS.items() if head.startswith(mark)), None)
    for code, zeros, rest in (("le", head[1::2], head[::2]), ("be", head[::2], head[1::2])):
        if not marked and zeros.count(0) > 0.6 * len(zeros) and rest.count(0) < 0.1 * len(rest):
            marked = f"utf-16-{code}"
    for encoding in [marked] if marked else ["utf-8-sig", settings.encoding or "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 5:
            break
        if encoding == "cp1252" and not settings.encoding:
            settings.note(name, "The text is not UTF-8, and is read as Windows-1252.")
        return text.encode().translate(None, b"\0\x1a")
    raise InputError(
        f"{name} is not text, Excel (.xlsx), Parquet or NetCDF that htsm can read. Export it as "
        f"CSV or, if it is text, give its encoding with {option('encoding')}."
    )


def _rows(content: bytes, separator: str, name: str) -> Iterator[rows.Row]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(
                cell.count(separator) >= max(len(row) - 1, 1) and re.search("[\r\n]", cell)
                for cell in row
            ):
                raise csv.Error
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a cell runs on over other rows. Look for an unclosed quote."
        ) from None


def _separator(content: bytes, name: str, settings: Settings) -> str:
    """The one that splits most lines alike, and under which a header shows."""
    agreeing, headed = {}, {}
    for separator in "\t;|, ":
        try:
            start = rows.top(_rows(content, separator, name))
        except InputError:
            continue
        widths = Counter(len(row) for _, row in start if len(row) > 1 and row[0][:1] != "#")
        if widths:
            width, agreeing[separator] = widths.most_common(1)[0]
            at = rows.named_header(start, settings)
            headed[separator] = at is not None and abs(len(start[at][1]) - width) <= 1
    # Spaces also pad other separators, and commas are also decimal marks: both come last.
    likely = [s for s, lines in agreeing.items() if lines >= 0.5 * max(agreeing.values())]
    marked = [s for s in agreeing if s != " " and headed[s]]
    if likely == [" "] and not marked and content.count(b",") >= content.count(b"\n"):
        return ","
    return next(iter([s for s in likely if s in marked] or marked or likely), ",")


def read_text(content: bytes, name: str, settings: Settings, separator: str | None = None) -> Table:
    """`content` is UTF-8."""
    if declared := re.match(rb'"?sep=([,;\t|])', content):
        separator = declared[1].decode()
    separator = separator or _separator(content, name, settings)
    return rows.build(_rows(content, separator, name), name, separator, settings)
