"""What `censor` refuses, and its notes on what it found and assumed."""

import numbers
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from htsm.data.network import Network
from htsm.errors import InputError, whole
from htsm.margins.censoring.peaks import in_time, varying
from htsm.margins.censoring.rounding import describe_steps
from htsm.margins.covariates import calendar, station_covariates, time_covariates
from htsm.margins.estimation.likelihood import FAMILIES
from htsm.margins.estimation.sitewise import METHODS
from htsm.margins.prediction.margin import reading_limits
from htsm.wording import name_stations, option

# The default quantile, by the median station's number of readings. A longer record shows the bias
# of a low threshold, so the share above it falls while the number above it grows: from 50 to 500.
USUAL_QUANTILE = 0.9
_QUANTILES = {0: USUAL_QUANTILE, 1_000: 0.95, 5_000: 0.98, 20_000: 0.99, 100_000: 0.995}


def check_network(network: Network) -> None:
    if not isinstance(network, Network):
        raise InputError(
            f"Expected a network, not {type(network).__name__}. Pass the data to htsm.read first."
        )
    infinite = np.isinf(network.values).any(axis=0)
    if infinite.any():
        raise InputError(
            f"There are infinite readings at {name_stations(network, infinite)}. "
            "Correct them, or mark them as missing."
        )
    if np.isnan(network.values).all():
        raise InputError("Every reading is missing. Check the file and the chosen period.")
    network.require_positions()


def check_options(quantile: Any, threshold: Any, prob_below: Any, margins: Any, seed: Any) -> None:
    """Refuse options that conflict."""
    if not isinstance(margins, str) or margins not in METHODS:
        raise InputError(f"There are no margins {margins!r}. Choose from: {', '.join(METHODS)}.")
    whole("The seed", seed, 0)
    if threshold is not None and quantile is not None:
        raise InputError("Give a quantile or a threshold, not both.")
    if threshold is None and prob_below is not None:
        raise InputError(
            "prob_below is the probability of staying under a given threshold. Give the "
            "threshold too, or give a quantile instead."
        )
    if not (
        quantile is None or (isinstance(quantile, numbers.Real) and 0.5 <= float(quantile) < 1)
    ):
        raise InputError(
            f"The quantile must be at least 0.5 and below 1, such as 0.9, not {quantile!r}."
        )


def default_quantile(network: Network, law: str) -> tuple[float, list[str]]:
    """With a note, if it is not the usual. The law of maxima owes nothing to the threshold."""
    counts = (~np.isnan(network.values)).sum(axis=0)
    length = np.median(counts[counts > 0])
    quantile = max(q for least, q in _QUANTILES.items() if least <= length * (law == "gpd"))
    note = (
        f"The median station has {length:,.0f} readings, so each threshold is at the "
        f"{quantile:g} quantile, not a short record's 0.9. {option('quantile')} states another."
    )
    return quantile, [note] * (quantile > USUAL_QUANTILE)


def check_law(law: Any, margins: str, prob_below: Any) -> None:
    if not isinstance(law, str) or law not in FAMILIES:
        raise InputError(f"There is no margin law {law!r}. Choose from: {', '.join(FAMILIES)}.")
    if law == "gev" and METHODS[margins].sampled:
        raise InputError(
            "Joint margins see only the exceedances, and the gev law is fitted to all the maxima. "
            "Use sitewise margins, or the law gpd."
        )
    if law == "gev" and prob_below is not None:
        raise InputError(
            "The gev law gives the chance of staying below itself. Leave out prob_below."
        )


def varying_maxima(network: Network) -> np.ndarray:
    """The readings, less those of stations that never change, which no such law could give."""
    if not (used := varying(network.values)).any():
        raise InputError("No station has two different maxima to fit. Give a longer record.")
    return np.where(used, network.values, np.nan)


def law_note(network: Network, law: str, margins: str) -> Iterator[str]:
    """A record looks like block maxima if htsm made it so, or if it has a reading a year."""
    years = calendar(network).get("year", np.zeros(0))
    step = np.median(np.diff(np.sort(years))) if len(years) > 1 else np.nan
    named = "max" in network.variable.lower() and step > 0.07
    blocks = named or step > 0.9 or any(re.match(r"Took .*maxima", x) for x in network.notes)
    if law == "gpd" and blocks and not METHODS[margins].sampled:
        yield (
            "These readings look like block maxima. If they are, --margin-law gev fits the margins "
            "to all of them, not only to those above the threshold."
        )
    elif law == "gev" and not blocks and step < 0.01:
        yield (
            "The gev law is for block maxima, and these readings are days or less apart. Take "
            "maxima (--block-maxima), or use the law gpd."
        )


def check_covariates(
    covariates: dict[str, np.ndarray],
    scale_names: tuple[str, ...],
    threshold_names: tuple[str, ...],
    margins: str,
    quantile: float | None,
) -> None:
    if threshold_names and quantile is None:
        raise InputError(
            "A given threshold cannot follow covariates. Give a quantile instead, or leave out "
            "the threshold covariates."
        )
    for name in threshold_names:
        if not in_time(covariates[name]):
            raise InputError(
                f"{name!r} is a station column, and each station already has its own threshold. "
                "Threshold covariates vary in time, such as year or season."
            )
    for name in scale_names:
        if METHODS[margins].empirical and in_time(covariates[name]):
            raise InputError(
                f"Ranks have no scale that could follow {name!r}. Use sitewise margins, or make "
                "it a threshold covariate."
            )


def rounding_notes(found: np.ndarray, used: np.ndarray) -> Iterator[str]:
    """From the steps that were found, and those that were not negligible."""
    if used.any():
        yield (
            f"Readings are rounded to steps of {describe_steps(used)}. There, thresholds lie "
            "between attainable values and each exceedance is an interval."
        )
    if (found > used).any():
        yield (
            f"Steps of {describe_steps(found - used)} are negligible beside the spread of the "
            "extremes, so those readings are treated as exact."
        )


def moved_note(given: np.ndarray, moved: np.ndarray) -> Iterator[str]:
    shift = np.abs(moved - given)
    if not np.allclose(moved, given, rtol=1e-12, atol=0):
        site = np.argmax(shift)
        yield (
            f"The threshold was moved by up to {shift[site]:.3g} (from {given[site]:g} to "
            f"{moved[site]:.6g}), to lie halfway between attainable values."
        )


def station_notes(network: Network, above: np.ndarray, partial: np.ndarray) -> Iterator[str]:
    empty, changes = np.isnan(network.values).all(axis=0), varying(network.values)
    constant, quiet = ~changes & ~empty, changes & ~above.any(axis=0)
    if empty.any():
        yield (
            f"There is no reading at {name_stations(network, empty)}. Answers treat such a station "
            "as an ungauged place."
        )
    if constant.any():
        yield (
            f"The readings never change at {name_stations(network, constant)}. Margins there "
            "mean nothing: check the record, or leave it out."
        )
    if quiet.any():
        yield (
            f"No reading exceeds the threshold at {name_stations(network, quiet)}. The tail there "
            "is borrowed from the other stations."
        )
    if partial.any():
        yield (
            f"The readings at {name_stations(network, partial)} cover only part of the year. The "
            "margins there are those of stations that cover all of it, rescaled to match where "
            "both report. If the other months do not matter, keep one season (--season)."
        )
    if reading_limits(network)[1] == 0:
        yield (
            "No reading is positive, so they are taken as a negated amount, such as a low flow, "
            "and no answer passes 0. If they are temperatures, state their units."
        )


def rate_note(given: np.ndarray, above: np.ndarray, observed: np.ndarray) -> Iterator[str]:
    """Point out a stated `prob_below` that is far beyond what any dependence could explain."""
    expected = ((1 - given) * observed).sum(axis=1)
    residuals = above.sum(axis=1) - expected
    stated, seen = expected.sum() / observed.sum(), above.sum() / observed.sum()
    error = max(residuals.std() * np.sqrt(len(residuals)), np.sqrt(expected.sum()))
    if abs(residuals.sum()) > 4 * error and not 0.5 < seen / stated < 2:
        yield (
            f"prob_below says that {stated:.1%} of readings exceed the threshold, but {seen:.1%} "
            "do. Check it, or leave it out to have it estimated."
        )


def covariate_notes(network: Network) -> Iterator[str]:
    every = station_covariates(network) | time_covariates(network)
    gappy = [name for name, values in every.items() if not np.isfinite(values).all()]
    if gappy:
        yield f"Columns with missing values cannot serve as covariates: {', '.join(gappy)}."
