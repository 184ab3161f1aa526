"""The options that set thresholds and margins. Each is named after a keyword of `censor`."""

from typing import Any

import click

from htsm.cli.stacking import together
from htsm.cli.text import names

MARGIN_OPTIONS = (
    "quantile",
    "threshold",
    "prob_below",
    "margins",
    "scale_covariates",
    "threshold_covariates",
    "rounding",
)


def _rounding(_context: click.Context, _option: click.Parameter, given: str) -> str | float:
    if given.lower() in ("auto", "none"):
        return given.lower()
    try:
        return float(given)
    except ValueError:
        raise click.BadParameter(f"{given!r} is not auto, none or a step such as 0.5.") from None


# `margins` is None unless it was given, as the model may decide it.
margin_options = together(
    click.option(
        "--quantile",
        type=float,
        metavar="P",
        help="Put each station's threshold at this quantile.  [default: 0.9]",
    ),
    click.option(
        "--threshold", type=float, metavar="U", help="One threshold for all stations instead."
    ),
    click.option(
        "--prob-below",
        type=float,
        metavar="P",
        help="The known probability of a reading at or below --threshold.  "
        "[default: each station's share]",
    ),
    click.option(
        "--margins",
        type=click.Choice(["sitewise", "joint", "ranks"]),
        help="Fit the margins first, together with the dependence, or by ranks.  "
        "[default: sitewise]",
    ),
    click.option(
        "--scale-covariates",
        multiple=True,
        callback=names,
        metavar="A,B",
        help="Station columns or time covariates (such as year, season) that the scale of "
        "the excesses follows.",
    ),
    click.option(
        "--threshold-covariates",
        multiple=True,
        callback=names,
        metavar="A,B",
        help="Time covariates (such as year, season) that each station's threshold follows.",
    ),
    click.option(
        "--rounding",
        default="auto",
        show_default=True,
        callback=_rounding,
        metavar="auto|none|STEP",
        help="The step to which readings were rounded.",
    ),
)


def censor_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Take these options out of a command's keywords, without those that were left unset."""
    taken = {name: options.pop(name) for name in MARGIN_OPTIONS}
    return {name: value for name, value in taken.items() if value is not None}
