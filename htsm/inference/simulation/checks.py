"""What a posterior has learnt, beside its prior."""

import numpy as np
from scipy import special, stats

from htsm.results.convergence import scalars

_LEVEL = 0.95


def left_at_prior(prior: dict[str, np.ndarray], posterior: dict[str, np.ndarray]) -> list[str]:
    """Those whose normal scores under the prior have neither narrowed nor moved much."""
    found = []
    both = (scalars({name: x[None] for name, x in each.items()}) for each in (prior, posterior))
    for (label, before), (_, after) in zip(*both, strict=True):
        below = np.searchsorted(np.sort(before[0]), after[0])
        scores = special.ndtri((below + 0.5) / (before.size + 1))
        if scores.std() > 0.8 and abs(scores.mean()) < 0.5:
            found.append(label)
    return found


def bounds(prior: np.ndarray, posterior: np.ndarray) -> dict[str, bool]:
    """Whether the record rules out the lowest and the highest tenth of a parameter's prior.

    The posterior's mass in each tenth is in proportion to the likelihood there.
    """
    if not np.ptp(prior):
        return {"below": True, "above": True}
    tenth = np.searchsorted(np.quantile(prior, np.arange(1, 10) / 10), posterior)
    counts = np.bincount(tenth, minlength=10)
    unlikely = counts < counts.max() * np.exp(-stats.chi2.ppf(_LEVEL, 1) / 2)
    return {"below": bool(unlikely[0]), "above": bool(unlikely[-1])}
