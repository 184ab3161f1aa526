"""Sentences on what censoring found and assumed."""

from collections.abc import Iterator

import numpy as np

from htsm.data.network import Network
from htsm.margins.covariates import station_covariates, time_covariates
from htsm.margins.rounding import describe_steps
from htsm.margins.wording import name_stations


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


def station_notes(network: Network, above: np.ndarray) -> Iterator[str]:
    values = network.values
    empty = np.isnan(values).all(axis=0)
    constant = np.fmax.reduce(values, axis=0) == np.fmin.reduce(values, axis=0)
    quiet = ~above.any(axis=0) & ~empty & ~constant
    if empty.any():
        yield (
            f"There is no reading at {name_stations(network, empty)}. Margins there are only "
            "those of a typical station."
        )
    if constant.any():
        yield (
            f"The readings never change at {name_stations(network, constant)}. Margins there "
            "mean nothing: check the record, or leave it out."
        )
    if quiet.any():
        yield (
            f"No reading exceeds the threshold at {name_stations(network, quiet)}. The readings "
            "are kept as censored, and the tail there is borrowed from the other stations."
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
