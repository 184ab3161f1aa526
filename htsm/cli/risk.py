"""`htsm risk`: how often a region is hit at once."""

from typing import Any

import click

from htsm.cli import answer_options as shared
from htsm.cli import text

_level = click.option("--level", type=float, help="One level for all the stations.")
_period = click.option("--period", type=float, metavar="YEARS", help="Or each one's return level.")


@click.group()
def risk() -> None:
    """How often several stations, an area or the mean exceed."""


@risk.command()
@shared.csv_option
@shared.sites_option
@_level
@_period
@click.option("-k", type=int, multiple=True, help="The count. Repeatable.  [default: every one]")
@shared.time_options
@shared.size_options
@shared.fit_options
def joint(path: str, output: str | None, k: tuple[int, ...], **options: Any) -> None:
    """At least k stations exceed at once."""
    fit = shared.open_fit(path, options, output, ".csv")

    from htsm.analysis.station_risk import joint_risk

    shared.deliver(lambda: joint_risk(fit, k=k or None, **options), output)


@risk.command()
@shared.csv_option
@click.option("--given", required=True, metavar="ID", help="The station that is known to exceed.")
@click.option(
    "--sites",
    required=True,
    multiple=True,
    callback=text.names,
    metavar="ID,ID",
    help="The others.",
)
@_level
@_period
@shared.time_options
@shared.size_options
@shared.fit_options
def conditional(path: str, output: str | None, **options: Any) -> None:
    """One station exceeds, given that another does."""
    fit = shared.open_fit(path, options, output, ".csv")

    from htsm.analysis.station_risk import conditional_risk

    shared.deliver(lambda: conditional_risk(fit, **options), output)


@risk.command()
@shared.csv_option
@click.option("--level", callback=text.numbers, metavar="X,X", help="One or more levels.")
@click.option(
    "--period", callback=text.numbers, metavar="YEARS,YEARS", help="Or each cell's return levels."
)
@click.option("--shares", callback=text.numbers, metavar="S,S", help="Of the region, up to 1.")
@shared.time_options
@shared.grid_options
@shared.size_options
@shared.fit_options
def area(path: str, output: str | None, **options: Any) -> None:
    """At least a given area is above a level."""
    fit = shared.open_fit(path, options, output, ".csv")

    from htsm.analysis.area_risk import area_risk

    grid = shared.take_places(fit, options, gridded=True)
    shared.deliver(lambda: area_risk(fit, grid, **options), output)


@risk.command()
@shared.csv_option
@shared.sites_option
@shared.periods_option
@shared.time_options
@shared.size_options
@shared.fit_options
def mean(path: str, output: str | None, **options: Any) -> None:
    """Return levels of the mean over stations."""
    fit = shared.open_fit(path, options, output, ".csv")

    from htsm.analysis.regional_mean import regional_mean

    shared.deliver(lambda: regional_mean(fit, **options), output)
