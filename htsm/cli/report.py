"""`htsm report`: one page that says what a fit finds, and how far to trust it."""

from typing import Any

import click

from htsm.cli import answer_options as shared
from htsm.cli import text
from htsm.cli.validate import hold_out_sites, max_minutes, validate_each
from htsm.errors import InputError


@click.command()
@click.option("-o", "--output", required=True, metavar="REPORT.html", help="The page to write.")
@click.option(
    "--periods", callback=text.numbers, metavar="YEARS,YEARS", help="[default: three that suit]"
)
@shared.time_options
@shared.grid_options
@click.option("--hold-out", type=int, metavar="N", help="Fit again without N stations, as a test.")
@hold_out_sites
@click.option("--compare", multiple=True, metavar="FIT.nc", help="Test this fit too. Repeatable.")
@max_minutes
@shared.fit_options
def report(path: str, output: str, compare: tuple[str, ...], **options: Any) -> None:
    """Write the verdict, checks, maps and tables as one web page."""
    model = options["model"]
    shared.check_output(output, (".html", ".htm"), compare)
    fit = shared.open_fit(path, options, output, ".html", ".htm")

    from htsm.plots.report import page
    from htsm.plots.report.context import Context

    options["grid"] = shared.take_places(fit, options, gridded=False)
    if compare or "hold_out" in options or "sites" in options:
        asked = ("periods", "per_year", "grid", "covariates", "at", "versus")
        page.check_options(Context(fit, *map(options.get, asked)))  # type: ignore[arg-type]
        options["validations"] = validate_each(fit, [path, *compare], model, options)
    elif "max_minutes" in options:
        raise InputError("--max-minutes applies to --hold-out. Give both, or neither.")
    click.echo(f"Wrote {page.report(fit, output, **options)}")
