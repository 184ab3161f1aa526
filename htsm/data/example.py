"""The network that ships with htsm."""

from dataclasses import replace
from pathlib import Path

from htsm.data.network import Network
from htsm.data.read import read
from htsm.errors import InputError

_EXAMPLES = {"midwest-ozone": ("8-hour mean ozone", "ppb")}


def example(name: str = "midwest-ozone") -> Network:
    """A bundled network.

    `midwest-ozone` is daily 8-hour mean ozone at 153 US regulatory monitors in the summer of
    1987, from Nychka, Cox and Piegorsch (1998), as carried by R's `fields` (`ozone2`).
    """
    if name not in _EXAMPLES:
        raise InputError(f"There is no example {name!r}. Choose from: {', '.join(_EXAMPLES)}.")
    folder = Path(__file__).parent / "examples" / name
    variable, units = _EXAMPLES[name]
    network = read(folder / "observations.csv", folder / "stations.csv")
    return replace(network, variable=variable, units=units)
