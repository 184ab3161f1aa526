"""`htsm fields`: simulations on a grid or at other points."""

from typing import Any

import click

from htsm.cli import answer_options as shared


@click.command()
@click.option("-o", "--output", required=True, metavar="FILE.nc", help="CF NetCDF; or .csv.")
@click.option("--given", metavar="TIME", help="What happened at this time of the record.")
@shared.at_option
@shared.places_option
@shared.grid_options
@shared.size_options
@shared.fit_options
def fields(path: str, output: str, **options: Any) -> None:
    """Simulate a new or an observed replicate between the stations."""
    fit = shared.open_fit(path, options, output, ".nc", ".csv")

    from htsm.analysis.fields import simulate_fields

    places = shared.take_places(fit, options, gridded=True)
    shared.deliver(lambda: simulate_fields(fit, places, **options), output)
