"""Each site's threshold, and the probability of staying at or below it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from htsm.data.network import Network
from htsm.errors import InputError
from htsm.margins.censoring.peaks import in_time, varying
from htsm.margins.censoring.rounding import Resolution
from htsm.wording import name_stations


class Regression(NamedTuple):
    """Thresholds that follow covariates: `design @ coefficients.T`.

    Attributes:
        design: (replicates, 1 + covariates): ones, then the standardised covariates.
        coefficients: (sites, 1 + covariates).
        readings: what was regressed: rounded readings are spread over their intervals.
        own: (sites,): false where a site took the network's median slopes.
    """

    quantile: float
    design: np.ndarray
    coefficients: np.ndarray
    readings: np.ndarray
    own: np.ndarray


def per_site(network: Network, given: Any, name: str) -> np.ndarray:
    """(sites,) from one number, one for each site in order, or a mapping from station ids."""
    ids = network.station_ids
    if isinstance(given, Mapping | pd.Series):
        by_id = {str(label): value for label, value in given.items()}
        absent = np.array([label not in by_id for label in ids])
        if absent.any():
            raise InputError(
                f"`{name}` has no value for {name_stations(network, absent)}. Label it by "
                "station id, or give a plain list in the stations' order."
            )
        given = [by_id[label] for label in ids]
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be a number, or one for each station.") from None
    if values.shape not in ((), (1,), (len(ids),)):
        raise InputError(
            f"`{name}` has shape {values.shape}, and there are {len(ids)} stations. "
            "Give one number, or one for each station."
        )
    if not np.isfinite(values).all():
        raise InputError(f"`{name}` holds {values[~np.isfinite(values)][0]}. Give finite numbers.")
    return np.broadcast_to(values, len(ids)).copy()


def at_quantile(network: Network, quantile: float, resolution: Resolution) -> np.ndarray:
    """(sites,): each site's quantile; on a grid, the edge whose share below is nearest to it.

    The quantile is a reading itself. Interpolating towards the next one would shorten the
    smallest excess, which in a short record biases the shape upwards.
    """
    thresholds = np.full(network.values.shape[1], np.nan)
    for site, column in enumerate(network.values.T):
        if not np.isnan(column).all():
            thresholds[site] = np.quantile(column[~np.isnan(column)], quantile, method="lower")
    refuse_among_zeros(network, thresholds)
    for site in np.flatnonzero((resolution.step > 0) & ~np.isnan(thresholds)).tolist():
        column = network.values[:, site]
        cells, counts = np.unique(
            resolution.cell(column[~np.isnan(column)], site), return_counts=True
        )
        below = np.cumsum(counts) / counts.sum()
        distance = np.abs(below - quantile) + 2 * (below < 0.5) + (cells == cells[-1])
        thresholds[site] = resolution.upper_edge(cells[np.argmin(distance)], site)
    return np.where(np.isnan(thresholds), np.nanmedian(thresholds), thresholds)


def between_readings(
    network: Network, thresholds: np.ndarray, resolution: Resolution
) -> np.ndarray:
    """Move given thresholds to the edge that divides the attainable values as they do."""
    moved = thresholds.copy()
    for site in np.flatnonzero(resolution.step).tolist():
        column, step = network.values[:, site], resolution.step[site]
        last = np.floor((thresholds[site] - resolution.origin[site]) / step + 1e-6)
        # After a change of units, a reading may lie a little under its grid point.
        last = resolution.cell(column[column <= thresholds[site]], site).max(initial=last)
        moved[site] = resolution.upper_edge(last, site)
    return moved


def along_covariates(
    network: Network,
    quantile: float,
    covariates: np.ndarray,
    resolution: Resolution,
    seed: int,
    sizes: np.ndarray,
) -> Regression:
    """Regress each site's quantile on standardised `covariates`, (replicates, k). A site
    that cannot fix its own takes the others' slopes, in proportion to its size."""
    design = np.column_stack([np.ones(len(covariates)), covariates])
    # Ties would pin the slopes at zero.
    spread = np.random.default_rng([seed, 0]).uniform(-0.5, 0.5, network.values.shape)
    readings = network.values + spread * resolution.step
    own = regressable(network.values, design, quantile)
    if not own.any():
        raise InputError(
            f"No station has the {10 * design.shape[1]} readings needed to let its threshold "
            "follow these covariates. Use fewer threshold covariates, or none."
        )
    seen = ~np.isnan(readings)
    coefficients = np.full((len(own), design.shape[1]), np.nan)
    for site in np.flatnonzero(own):
        rows = seen[:, site]
        coefficients[site] = regress(readings[rows, site], design[rows], quantile)
    coefficients[~own] = np.median((coefficients.T / sizes).T[own], axis=0) * sizes[~own, None]
    for site in np.flatnonzero(~own & seen.any(axis=0)):
        rows = seen[:, site]
        if np.ptp(network.values[rows, site]) == 0:
            coefficients[site] = 0.0
        residuals = readings[rows, site] - covariates[rows] @ coefficients[site, 1:]
        coefficients[site, 0] = np.quantile(residuals, quantile, method="lower")
        coefficients[site, 0] += 1e-7 * residuals.std()
    return Regression(quantile, design, coefficients, readings, own)


def nearest_edges(thresholds: np.ndarray, resolution: Resolution) -> np.ndarray:
    """(replicates, sites): at rounded sites, the nearest point halfway between grid points."""
    sites = np.arange(len(resolution.step))
    edges = resolution.upper_edge(resolution.cell(thresholds - resolution.step / 2, sites), sites)
    return np.where(resolution.step > 0, edges, thresholds)


def refuse_among_zeros(network: Network, thresholds: np.ndarray) -> None:
    """Refuse a threshold at or under a floor of zeros, such as the dry days of a rain gauge."""
    values = network.values
    zeros = values == 0
    floored = (zeros.sum(axis=0) > 1) & ~(values < 0).any(axis=0) & (values > 0).any(axis=0)
    among = floored & (zeros & (thresholds <= 0)).any(axis=0)
    if not among.any():
        return
    share = (zeros.sum(axis=0)[among] / (~np.isnan(values)).sum(axis=0)[among]).max()
    enough = f"a quantile of at least {share + (1 - share) / 2:.3g} or a threshold above 0"
    if in_time(thresholds):
        enough = "a higher quantile, or only the wet season"
    raise InputError(
        f"The threshold falls among the zeros at {name_stations(network, among)}, where up to "
        f"{share:.0%} of the readings are 0, so every positive reading would count as extreme. "
        f"Choose {enough}; or take block maxima or sums of several days, or leave those "
        "stations out."
    )


def refuse_above_all(network: Network, thresholds: np.ndarray) -> None:
    if (network.values > thresholds).any():
        return
    span = np.unique([thresholds.min(), thresholds.max()])
    raise InputError(
        f"No reading exceeds the threshold of {' to '.join(f'{u:g}' for u in span)}: the largest "
        f"is {np.nanmax(network.values):g}. Choose a lower threshold or quantile, and check the "
        "units."
    )


def share_below(above: np.ndarray, observed: np.ndarray, unseen: Any = 0.5) -> np.ndarray:
    """Each site's realised share at or below its threshold, from counts of shape (..., sites).

    A site with no exceedance is given `unseen` of one in one more reading, so that its share
    stays under 1. A site with no reading takes the median of the others.
    """
    none = above == 0
    share = 1 - np.where(none, unseen, above) / np.where(none, observed + 0.5 + unseen, observed)
    share = np.where(observed > 0, share, np.nan)
    return np.where(observed > 0, share, np.nanmedian(share, axis=-1, keepdims=True))


def regressable(values: np.ndarray, design: np.ndarray, quantile: float) -> np.ndarray:
    """(sites,): whether a site's readings can fix slopes of its own for all the record's times.

    Its line's mean variance there is its leverage / (1 - quantile), in squared scales of the tail.
    That must be under 1, or near the best site's; and it needs ten readings for each coefficient.
    """
    leverage, tiny = np.full(values.shape[1], np.inf), 1e-9 * np.eye(design.shape[1])
    for site in np.flatnonzero(varying(values)):
        own = design[~np.isnan(values[:, site])]
        leverage[site] = np.trace(np.linalg.solve(own.T @ own + tiny, design.T @ design))
    return leverage <= np.clip(2 * leverage.min(), (1 - quantile) * len(design), 0.1 * len(design))


def regress(readings: np.ndarray, design: np.ndarray, quantile: float) -> np.ndarray:
    """The coefficients that minimise the pinball loss. The first column of `design` is ones."""
    centre, spread = readings.mean(), readings.std()
    # The dual programme has one constraint for each coefficient, not one for each reading.
    solution = optimize.linprog(
        (centre - readings) / spread,
        A_eq=design.T,
        b_eq=(1 - quantile) * design.sum(axis=0),
        bounds=(0, 1),
        options={"presolve": False},
    )
    coefficients = -spread * solution.eqlin.marginals
    # The line passes through some readings; lift it so that rounding error cannot sort them.
    coefficients[0] += centre + 1e-7 * spread
    return coefficients


def perturb(
    residuals: np.ndarray, design: np.ndarray, quantile: float, weights: np.ndarray
) -> np.ndarray:
    """(draws, coefficients): the first-order change when the readings are reweighted.

    The density at the quantile is Powell's kernel estimate, with Hall and Sheather's bandwidth.
    """
    z = stats.norm.ppf(quantile)
    width = (3.84 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / len(residuals)) ** (1 / 3)
    levels = np.clip([quantile - width, quantile + width], 0, 1)
    bandwidth = max(np.ptp(np.quantile(residuals, levels)) / 2, 1e-3 * residuals.std(), 1e-300)
    density = stats.norm.pdf(residuals, scale=bandwidth / np.sqrt(3))
    scores = design * (quantile - (residuals <= 0))[:, None]
    return (weights - 1) @ scores @ np.linalg.pinv(design.T * density @ design)
