"""Lists as users type them, and sentences as commands print them."""

import csv
import textwrap
from collections.abc import Sequence
from typing import Any

import click


def split(given: Sequence[str]) -> list[str] | None:
    """Names separated by commas; one that holds a comma goes in double quotes."""
    rows = csv.reader((text.replace("\n", ",") for text in given), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()] if given else None


def names(_context: click.Context, _option: click.Parameter, given: Any) -> list[str] | None:
    return split(given)


def numbers(_context: click.Context, _option: click.Parameter, given: Any) -> list[float] | None:
    try:
        return None if given is None else [float(part) for part in given.split(",")]
    except ValueError:
        raise click.BadParameter(f"{given!r} is not a list of numbers such as 10,50.") from None


def say(text: str, **style: Any) -> None:
    click.secho(textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False), **style)
