"""`htsm fit`: from files of readings to a saved posterior."""

import warnings
from typing import Any

import click

from htsm.cli.cluster import cluster, cluster_options
from htsm.cli.data_options import data_options, load_network
from htsm.cli.margin_options import censor_keywords, margin_options
from htsm.cli.text import say
from htsm.errors import FitWarning, InputError, NotSavedWarning
from htsm.files import check_not_input, check_writable


@click.command()
@data_options
@click.option("-o", "--output", required=True, metavar="FIT.nc", help="Where to save the fit.")
@margin_options
@click.option(
    "--model",
    default="hw",
    show_default=True,
    metavar="hw|hot|t|FILE.py",
    help="Huser-Wadsworth, Huser-Opitz-Thibaud, Student t, or a file that defines `model`.",
)
@click.option("--smoothness", type=float, metavar="NU", help="Fix the Matérn smoothness.")
@click.option(
    "--priors",
    type=click.Choice(["scaled", "paper"]),
    help="Free of the data's units, or literally the paper's.  [default: scaled]",
)
@click.option(
    "--scale-link",
    type=click.Choice(["log", "linear"]),
    help="How a joint margin's scale follows its covariates.  [default: log]",
)
@click.option("--anisotropy", is_flag=True, help="Let the range differ by direction.")
@click.option("--field-nugget", is_flag=True, help="For close stations that disagree.")
@click.option("--estimate-prob-below", is_flag=True, help="Make that probability a parameter.")
@click.option(
    "--neighbours",
    type=int,
    metavar="M",
    help="A Vecchia field with M neighbours; 0 is exact.  [default: 20 in a large network]",
)
@click.option(
    "--kernel",
    type=click.Choice(["rw", "walk", "paper", "nuts"]),
    default="rw",
    show_default=True,
    help="htsm's sampler, the same without gradients, the paper's, or NUTS.",
)
@click.option("--chains", type=int, metavar="N", help="[default: one for each core, 2 to 8]")
@click.option("--warmup", type=int, metavar="N", help="Iterations that tune the sampler.")
@click.option("--draws", type=int, metavar="N", help="A fixed length for each chain.")
@click.option(
    "--min-ess",
    type=float,
    default=400,
    show_default=True,
    metavar="N",
    help="Run until every parameter has this bulk ESS, and R-hat is at most 1.01.",
)
@click.option(
    "--max-minutes",
    type=float,
    metavar="N",
    help="The time limit.  [default: 60, or more for large data; none with --draws]",
)
@click.option("--seed", type=int, default=0, show_default=True, metavar="N", help="Sets the draws.")
@click.option("--resume", is_flag=True, help="Go on from the checkpoint or the fit at --output.")
@cluster_options
def fit(output: str, **options: Any) -> int:
    """Fit a model, until it has converged or time is up."""
    inputs = [*options["observations"], *options["stations"], *options["time_covariates"]]
    check_not_input(check_writable(output), [*inputs, options["model"]])
    censoring = censor_keywords(options)
    if censoring["rounding"] == "auto":
        del censoring["rounding"]
    network = load_network(options)

    with cluster(options) as devices, warnings.catch_warnings():
        from htsm.inference.fit import fit as run

        warnings.simplefilter("ignore", FitWarning)  # printed below, with the result
        warnings.simplefilter("error", NotSavedWarning)
        try:
            result = run(network, output=output, devices=devices, **censoring, **options)
        except NotSavedWarning as warning:
            raise InputError(str(warning)) from None
    for note in result.notes:
        say(f"{'Warning' if note in result.warnings else 'Note'}: {note}")
    *paragraphs, verdict = repr(result).split("\n\n")
    for paragraph in paragraphs:
        click.echo()
        show = click.echo if "\n" in paragraph else say  # a table keeps its lines
        show(paragraph)
    click.echo()
    say(verdict, fg=None if result.converged else "red", bold=not result.converged)
    click.echo(f"Saved {output}" + ("" if result.converged else ". Add --resume to go on."))
    if result.record["stopped"] == "interrupted":
        return 130
    return 0 if result.converged else 3
