"""From draws to estimates and intervals."""

from typing import Any

import numpy as np
from scipy import special, stats

from htsm.answers import arguments
from htsm.margins.estimation.coefficients import blocks

_RESAMPLES = 400


def check_interval(interval: Any) -> float:
    return arguments.number(interval, "the interval's probability", 0, 1)


def summarise(
    draws: np.ndarray, interval: float, name: str = "", *, mean: bool = False
) -> dict[str, np.ndarray]:
    """The median (or mean) and the equal-tailed interval over the first axis.

    The keys are `estimate`, `lower` and `upper`, or `name`, `name_lower` and `name_upper`.
    Quantiles are not interpolated, so infinite draws are in order; NaN draws are left out.
    """
    ordered = np.sort(draws, axis=0)
    valid = (~np.isnan(ordered)).sum(axis=0, keepdims=True)

    def at(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.maximum(rank, 0), axis=0)[0]

    # Between the r-th smallest and the r-th largest of n lies a share 1 - 2 r / (n + 1).
    outside = np.maximum(np.round((1 - interval) / 2 * (valid + 1)).astype(int) - 1, 0)
    outside = np.minimum(outside, (valid - 1) // 2)
    centre = ratio(np.nansum(draws, axis=0), valid[0]) if mean else at((valid - 1) // 2)
    prefix = f"{name}_" if name else ""
    return {
        name or "estimate": centre,
        f"{prefix}lower": at(outside),
        f"{prefix}upper": at(valid - 1 - outside),
    }


def factor_of(spread: Any, interval: float) -> Any:
    """The interval of a log-normal error with this deviation reaches this factor either way."""
    return np.exp(special.ndtri((1 + interval) / 2) * spread)


def widened(found: dict[str, np.ndarray], spread: Any, interval: float) -> dict[str, np.ndarray]:
    """A summary of positive values, with such an error as well. The two are independent, so on the
    log scale their half-widths add in quadrature. The median stays."""
    (name, middle), *ends = found.items()
    more, wider = np.log(factor_of(spread, interval)), {name: middle}
    for (key, end), side in zip(ends, (-1, 1), strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            moved = middle * np.exp(side * np.hypot(np.log(end / middle), more))
        wider[key] = np.where((more > 0) & (middle > 0), moved, end)
    return wider


def by_block(values: np.ndarray) -> np.ndarray:
    """Sums over the last axis, which is time, in the runs that the bootstrap keeps together."""
    starts = np.flatnonzero(np.diff(blocks(values.shape[-1]), prepend=-1))
    return np.add.reduceat(values, starts, axis=-1)


def resample(sums: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Bootstrap totals of the last axis, along a new first one."""
    size = sums.shape[-1]
    weights = rng.multinomial(size, np.full(size, 1 / size), _RESAMPLES)
    return np.moveaxis(sums @ weights.T, -1, 0)


def envelope(curves: np.ndarray, interval: float) -> dict[str, np.ndarray]:
    """The median of curves (simulations, points), and a band that holds a whole new curve.

    The band is as deep in the pointwise ranks as that share of the curves ever goes.
    """
    from_below, from_above = (stats.rankdata(side, "max", axis=0) for side in (curves, -curves))
    depth = np.minimum(from_below, from_above).min(axis=1)
    # A new curve would take a rank of its own, which moves the others out by one.
    rank = max(int(np.quantile(depth, 1 - interval, method="lower")) - 1, 1)
    ordered = np.sort(curves, axis=0)
    return {
        "expected": np.median(ordered, axis=0),
        "expected_lower": ordered[rank - 1],
        "expected_upper": ordered[-rank],
    }


def top_ranks(count: int, share: float, most: int = 40) -> np.ndarray:
    """Ranks from the largest (1) that span this share of a sample, thinned towards its middle."""
    last = max(int(share * count), 1)
    if last <= most:
        return np.arange(1, last + 1)
    return np.unique(np.geomspace(1, last, most).round().astype(int))


def ratio(now: np.ndarray | float, then: np.ndarray) -> np.ndarray:
    """Infinite where the event could not happen then, and NaN where it can at neither date."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return now / then
