"""`htsm validate`: fit again without some stations, and score the predictions of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from htsm.cli import answer_options as shared
from htsm.cli import text
from htsm.errors import InputError

if TYPE_CHECKING:
    from htsm.inference.result import Fit

hold_out_sites = click.option(
    "--sites", multiple=True, callback=text.names, metavar="ID,ID", help="Or hold out these."
)
max_minutes = click.option("--max-minutes", type=float, metavar="N", help="For each new fit.")


def validate_each(
    first: "Fit", paths: Sequence[str], model: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    """Hold the same stations out of every fit. The options that only this needs are removed."""
    import numpy as np

    from htsm.analysis.refits import choose_stations
    from htsm.analysis.validation import validate
    from htsm.inference.result import load

    if "hold_out" in options and "sites" in options:
        raise InputError("Give --hold-out or --sites, not both.")
    ids = choose_stations(first, options.pop("sites", options.pop("hold_out", 5)), options["seed"])
    fits = {paths[0]: first}
    for path in paths[1:]:
        fit = load(path)
        fits[path] = fit if fit.record["model"] else load(path, model)
        if fit.network.station_ids != first.network.station_ids or not np.array_equal(
            fit.network.values, first.network.values, equal_nan=True
        ):
            raise InputError(
                f"{paths[0]} and {path} hold different data. Compare fits of the same."
            )
    keywords: dict[str, Any] = {
        name: options[name] for name in ("covariates", "seed") if name in options
    }
    if "quantile" in options or len({fit.peaks.margins.quantile for fit in fits.values()}) > 1:
        highest = max(float(np.median(fit.peaks.prob_below)) for fit in fits.values())
        keywords["quantile"] = options.pop("quantile", highest)
    sampling = {"max_minutes": options.pop("max_minutes", None)}
    found = {}
    for path, fit in fits.items():
        text.say(f"Fitting {path} again without {', '.join(ids)}.")
        found[path] = validate(fit, ids, model=model, sampling=sampling, **keywords)
    return found


@click.command()
@click.argument("paths", metavar="FIT.nc...", nargs=-1, required=True)
@shared.csv_option
@click.option("--hold-out", type=int, metavar="N", help="Stations chosen at random.  [default: 5]")
@hold_out_sites
@click.option("--quantile", type=float, metavar="P", help="Score above it.  [default: the fit's]")
@max_minutes
@shared.covariates_option
@shared.model_and_seed
def validate(paths: tuple[str, ...], output: str | None, **options: Any) -> None:
    """Score and compare fits at held-out stations.

    Each model is fitted again without those stations, which takes as long as its fit did.
    """
    model = options["model"]
    shared.check_output(output, [".csv"], paths)
    first = shared.open_fit(paths[0], options, output, ".csv")

    from htsm.analysis.validation import compare

    table = compare(validate_each(first, paths, model, options))
    shared.deliver(lambda: table, output, transposed=True)
