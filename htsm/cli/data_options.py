"""The options by which every command names its data."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from htsm.errors import InputError

if TYPE_CHECKING:
    from htsm.data.network import Network

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS = [
    click.argument("observations", nargs=-1),
    click.option("--stations", metavar="FILE", help="Table of station ids and coordinates."),
    click.option("--example", metavar="NAME", help="Use bundled data: midwest-ozone."),
]


def data_options(command: Command) -> Command:
    """Give a command the options that `load_network` consumes."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def load_network(options: dict[str, Any]) -> "Network":
    """Read the network that a command's options name, and remove those options."""
    from htsm.data.example import example
    from htsm.data.read import read

    observations, stations, name = (options.pop(k) for k in ("observations", "stations", "example"))
    if bool(observations) == bool(name):
        raise InputError("Give either files of observations or --example midwest-ozone.")
    return example(name) if name else read(observations[0], stations)
