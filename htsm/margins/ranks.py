"""Empirical tail probabilities of exceedances."""

import numpy as np
import pandas as pd


def log_share_above(
    site: np.ndarray, excess: np.ndarray, rounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log share of its site's m exceedances that lie above each end of each reading.

    An exact reading that is r-th from the top gets r / (m + 1) at both ends; ties share their
    mean rank. A rounded reading spans the ranks of all those tied with it, so the upper end of
    the largest is -inf.
    """
    groups = pd.Series(-excess).groupby(site)
    first, last = (groups.rank(method=method).to_numpy() for method in ("min", "max"))
    count = np.bincount(site)[site]
    exact = (first + last) / 2 / (count + 1)
    with np.errstate(divide="ignore"):
        return (
            np.log(np.where(rounded, last / count, exact)),
            np.log(np.where(rounded, (first - 1) / count, exact)),
        )
