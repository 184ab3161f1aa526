"""`htsm levels`: return levels at the stations, at other points, or on a grid."""

from typing import Any

import click

from htsm.cli import answer_options as shared


@click.command()
@click.option(
    "-o", "--output", metavar="FILE", help="A table (.csv), or a grid as CF NetCDF (.nc)."
)
@shared.periods_option
@shared.time_options
@shared.places_option
@shared.grid_options
@shared.fit_options
def levels(path: str, output: str | None, **options: Any) -> None:
    """Return levels at the stations, at other points, or on a grid."""
    fit = shared.open_fit(path, options, output, ".csv", ".nc")

    from htsm.analysis.return_levels import return_levels

    places = shared.take_places(fit, options, gridded=str(output).lower().endswith(".nc"))
    shared.deliver(lambda: return_levels(fit, places=places, **options), output)
