"""What a learnt posterior must pass. Each check compares with simulations whose answer is known."""

from typing import Any

import numpy as np
from scipy import special, stats

from htsm.inference.simulation.learning import Mixtures, nearest
from htsm.inference.simulation.summaries import NAMED
from htsm.results.convergence import scalars

_LEVEL = 0.95
_FALSE_ALARM = 0.005  # of each check
_FEWEST_NEAR, _MOST_NEAR = 200, 1800
_IN_WORDS = 3


def coverage(
    held_out: Mixtures, truths: np.ndarray, estimate: np.ndarray, labels: list[str]
) -> dict[str, Any]:
    """How often central intervals hold the truth, in the simulations most like the record."""
    near = nearest(held_out.mean, estimate, max(len(truths) // 2, _FEWEST_NEAR))
    held = (np.abs(held_out.cdf(truths)[near] - 0.5) < _LEVEL / 2).mean(0)
    needed = stats.binom.ppf(_FALSE_ALARM / len(labels), len(near), _LEVEL) / len(near)
    found = dict(zip(labels, held.tolist(), strict=True))
    return {"held_out": len(near), "coverage": found, "coverage_needed": float(needed)}


def _residuals(estimates: np.ndarray, summaries: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """What the estimates leave unexplained, in deviations, by a quadratic in the `fitted` rows."""
    x = (estimates - estimates[fitted].mean(0)) / (estimates[fitted].std(0) + 1e-9)
    x = np.clip(x, x[fitted].min(0), x[fitted].max(0))
    first, second = np.triu_indices(x.shape[1])
    terms = np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])
    slopes = np.linalg.lstsq(terms[fitted], summaries[fitted], rcond=None)[0]
    left = summaries - terms @ slopes
    # Summaries are roots of sums over few cells, so one that is nearly always 0 has a floor.
    floor = 0.3 * np.mean(summaries[fitted] == 0, axis=0) + 1e-6
    return left / np.hypot(left[fitted].std(0), floor)


def misfit(
    estimates: np.ndarray,
    summaries: np.ndarray,
    estimate: np.ndarray,
    record: np.ndarray,
    known: bool = False,
) -> dict[str, Any]:
    """Whether the record stands out among the simulations that get the same estimates.

    It does if its Mahalanobis distance over all the summaries, or its largest departure among the
    named ones, is beyond nearly all of theirs. A misfit that is `known` is only put into words.
    """
    near = nearest(estimates, estimate, min(max(len(estimates) // 2, _FEWEST_NEAR), _MOST_NEAR))
    rows = np.vstack([estimates[near], estimate]), np.vstack([summaries[near], record])
    order = np.arange(len(near))
    fitted, others = order[order % 3 > 0], order[order % 3 == 0]
    z = _residuals(*rows, fitted)
    spread = z[fitted].T @ z[fitted] / len(fitted) + 0.1 * np.eye(z.shape[1])
    distance = np.sqrt((z * np.linalg.solve(spread, z.T).T).sum(1))
    named = z[:, : len(NAMED)]
    largest = np.abs(named).max(1)
    far, odd = (np.quantile(x[others], 1 - _FALSE_ALARM) for x in (distance, largest))
    unlike = known or bool(distance[-1] > far or largest[-1] > odd)
    worst = [
        k for k in np.argsort(-np.abs(named[-1]))[:_IN_WORDS] if abs(named[-1, k]) > min(odd, 3)
    ]
    words = [
        f"{NAMED[k][0]} {NAMED[k][1 + (named[-1, k] > 0)]} than this model allows "
        f"({abs(named[-1, k]):.1f} deviations)"
        for k in worst
    ]
    words = words or ["no one feature stands out, but the model cannot match them all at once"]
    return {"distance": float(distance[-1] / far), "misfit": words if unlike else []}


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
