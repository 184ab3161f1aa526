"""From a network to the censored data that models see."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from htsm.data.network import Network
from htsm.errors import InputError
from htsm.margins.covariates import complete_covariates
from htsm.margins.peaks import CENSORED, EXCEEDANCE, MISSING, Exceedances, Peaks
from htsm.spatial.sites import locate


def padded_length(count: int) -> int:
    """The next of eight lengths in each doubling."""
    step = max(8, 1 << max(count.bit_length() - 4, 0))
    return -(-count // step) * step


def censor(
    network: Network,
    *,
    quantile: float | None = None,
    threshold: Any = None,
    prob_below: Any = None,
    margins: str = "sitewise",
    scale_covariates: Iterable[str] = (),
    threshold_covariates: Iterable[str] = (),
    rounding: str | float = "auto",
    seed: int = 0,
) -> Peaks:
    """Sort readings into exceedances, censored cells and missing cells."""
    values = network.values
    observed = ~np.isnan(values)
    if threshold is None:
        threshold = np.nanquantile(values, 0.9 if quantile is None else quantile, axis=0)
    threshold = np.broadcast_to(np.asarray(threshold, float), values.shape[1]).copy()
    above = values > threshold
    if not above.any():
        raise InputError(
            f"The threshold {threshold.min():g} is above every reading; the largest is "
            f"{np.nanmax(values):g}. Choose a lower threshold."
        )
    counts = above.sum(axis=0)
    if prob_below is None:
        prob_below = 1 - np.maximum(counts, 0.5) / np.maximum(observed.sum(axis=0), 1)
    prob_below = np.broadcast_to(np.asarray(prob_below, float), values.shape[1]).copy()
    if prob_below.min() < 0.5:
        raise InputError("prob_below must be at least 1/2. Choose a higher threshold.")
    replicate, site = np.nonzero(above)
    position = np.arange(padded_length(len(site)))
    valid = position < len(site)
    replicate, site = replicate[position * valid], site[position * valid]
    low = values[replicate, site]
    log_tail = None
    if margins != "joint":
        higher = (values[:, site] > low).sum(axis=0)
        log_tail = np.log((1 - prob_below[site]) * (higher + 1) / (counts[site] + 1))
    sites = locate(network.positions, network.geographic)
    return Peaks(
        kind=np.where(above, EXCEEDANCE, np.where(observed, CENSORED, MISSING)).astype(np.int8),
        threshold=threshold,
        prob_below=prob_below,
        exceedances=Exceedances(replicate, site, valid, low, None, log_tail),
        sites=sites,
        covariates=complete_covariates(network),
        typical_distance=np.asarray(np.median(pdist(sites.coordinates))),
        typical_excess=np.asarray((low - threshold[site])[valid].mean()),
        network=network,
    )
