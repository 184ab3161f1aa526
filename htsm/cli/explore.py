"""`htsm explore`: thresholds, margins and the model's assumptions, before a fit."""

from typing import Any

import click

from htsm.cli.data_options import data_options, load_network
from htsm.cli.margin_options import censor_keywords, margin_options
from htsm.cli.text import say
from htsm.errors import InputError
from htsm.files import check_writable, replacing

_FORMATS = (".png", ".pdf", ".svg")


@click.command()
@data_options
@margin_options
@click.option("-o", "--output", metavar="FIGURE", help="Write the figure: .png, .pdf or .svg.")
@click.option("--period", type=float, help="Return period of the sliding levels.  [default: 50]")
@click.option(
    "--window",
    type=float,
    help="Width of the sliding window. Both are in years, or in replicates if the record has "
    "under six years.  [default: 10]",
)
@click.option("--seed", type=int, default=0, show_default=True, help="For the bootstrap.")
def explore(
    output: str | None, period: float | None, window: float | None, seed: int, **options: Any
) -> None:
    """Check thresholds, margins and the model's assumptions before a fit."""
    path = None if output is None else check_writable(output)
    if path is not None and path.suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot draw to {path.name}. End its name in {', '.join(_FORMATS)}.")

    from matplotlib.figure import Figure

    from htsm.plots import exploration

    keywords = censor_keywords(options)
    network = load_network(options)
    found = exploration.explore(network, period=period, window=window, seed=seed, **keywords)
    lines = [*(f"Note: {note}" for note in network.notes), *repr(found).splitlines()]
    for line in lines:
        say(line)
    table = found.peaks.margins.coefficients().rename_axis(None)
    click.echo("\nMargins, averaged over stations, with 95% intervals:")
    click.echo(table.to_string(float_format=lambda value: f"{value:.4g}"))
    if path is None:
        click.echo("\nAdd -o FIGURE.png for the maps and plots.")
        return
    figure = found.plot(Figure(exploration.FIGURE_SIZE, layout="constrained"))
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110)
    click.echo(f"\nWrote {path}")
