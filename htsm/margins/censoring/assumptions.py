"""Checks that replicates are independent, and alike in all that the margins leave out.

Sites are dependent, so every test is on one series for the whole network. A warning needs both
significance and a size that matters: in a long record, everything is significant.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from htsm.data.plausibility import capped, mixed_steps
from htsm.margins.censoring.peaks import EXCEEDANCE, MISSING, Peaks
from htsm.margins.covariates import SEASON, calendar

LEVEL = 0.01
_CLUSTER_RATIO, _RATE_RATIO, _SIZE_RATIO = 1.5, 1.3, 1.2
SHORTEST = 24
_SHUFFLES = 999


class Series(NamedTuple):
    """The replicates that have a reading, in order of time.

    Attributes:
        rows: their rows in the network.
        clock: decimal years or, where times are not years or dates, the row.
        seen, expected: the number of exceedances, and the number the margins expect.
        size: the sum of the excesses, each divided by its site's mean excess.
    """

    rows: np.ndarray
    clock: np.ndarray
    seen: np.ndarray
    expected: np.ndarray
    size: np.ndarray


def assumption_warnings(peaks: Peaks, persistent: bool = False) -> list[str]:
    """Sentences on readings that are capped or unlike, cluster, or follow a season or a trend."""
    series, network = network_series(peaks), peaks.margins.network
    faults = [*capped(network), *mixed_steps(network)]
    if len(series.rows) < SHORTEST:
        return faults
    terms = _terms(peaks, series)
    spells = () if persistent else _clustering(peaks, series, terms)
    return [*faults, *spells, *_changes(peaks, series, terms)]


def has_spells(peaks: Peaks) -> bool:
    series = network_series(peaks)
    return len(series.rows) >= SHORTEST and any(_clustering(peaks, series, _terms(peaks, series)))


def network_series(peaks: Peaks) -> Series:
    margins, cells = peaks.margins, peaks.exceedances
    clock = calendar(margins.network).get("year", np.arange(len(peaks.kind), dtype=float))
    observed = peaks.kind != MISSING
    rows = np.argsort(clock, kind="stable")
    rows = rows[observed[rows].any(axis=1)]

    replicate, site = cells.replicate[cells.valid], cells.site[cells.valid]
    middle = cells.low if cells.high is None else (cells.low + cells.high) / 2
    excess = middle[cells.valid] - np.broadcast_to(peaks.threshold, observed.shape)[replicate, site]
    if set(margins.scale_covariates) & set(margins.time_covariates):
        excess = excess / margins.scale_at(replicate, site)
    excess = excess * np.bincount(site)[site] / np.bincount(site, excess)[site]
    return Series(
        rows=rows,
        clock=clock[rows],
        seen=(peaks.kind == EXCEEDANCE).sum(axis=1)[rows],
        expected=(observed @ (1 - peaks.prob_below))[rows],
        size=np.bincount(replicate, excess, len(observed))[rows],
    )


def _terms(peaks: Peaks, series: Series) -> dict[str, np.ndarray]:
    """The columns of "year" and "season", each where the record can tell it from the other."""
    built_in = calendar(peaks.margins.network)
    terms = {"year": series.clock[:, None]}
    span = np.ptp(series.clock)
    if SEASON[0] in built_in and span > 0.8:
        season = np.column_stack([built_in[name][series.rows] for name in SEASON])
        if span < 1.5:
            del terms["year"]
        if np.hypot(*season.std(axis=0)) > 0.1:
            terms["season"] = season
    return terms


def _basis(*columns: np.ndarray, length: int) -> np.ndarray:
    """Orthonormal columns that span a constant and `columns`, in that order."""
    design = np.hstack([np.ones((length, 1)), *(x - x.mean(axis=0) for x in columns)])
    q, r = np.linalg.qr(design)
    return q[:, np.abs(np.diag(r)) > 1e-6 * np.linalg.norm(design, axis=0)]


def _clustering(peaks: Peaks, series: Series, terms: dict[str, np.ndarray]) -> Iterator[str]:
    """A permutation test of the correlation between successive replicates."""
    gaps = np.diff(series.clock)
    adjacent = np.flatnonzero(gaps <= 1.5 * np.median(gaps))
    before, after = (peaks.kind[series.rows[adjacent + lag]] for lag in (0, 1))
    followed = (before == EXCEEDANCE) & (after != MISSING)
    if not followed.any():
        return
    again = (after[followed] == EXCEEDANCE).mean()
    usual = (after == EXCEEDANCE).sum() / (after != MISSING).sum()
    if again <= _CLUSTER_RATIO * usual:
        return

    # A season or a trend also makes neighbours alike, so it is taken out, in mean and spread.
    share = np.sqrt(series.seen / series.expected)
    basis = _basis(*terms.values(), length=len(share))
    residual = share - basis @ (basis.T @ share)
    spread = basis @ (basis.T @ np.abs(residual))
    residual = residual / np.maximum(spread, 0.3 * spread.mean() + 1e-12)
    rng = np.random.default_rng([peaks.margins.seed, 2])
    seen = residual[adjacent] @ residual[adjacent + 1]
    shuffled = (rng.permutation(residual) for _ in range(_SHUFFLES))
    as_large = sum(x[adjacent] @ x[adjacent + 1] >= seen for x in shuffled)
    if (as_large + 1) / (_SHUFFLES + 1) <= LEVEL:
        dated = peaks.margins.network.timeline is not None
        daily = dated and np.median(gaps) < 5 / 365
        remedy = (
            "storms (--decluster 3) or maxima (--block-maxima 10)"
            if daily
            else "longer blocks of time"
        )
        yield (
            f"Exceedances cluster in time: {again:.0%} are followed by another at the same "
            f"station, against {usual:.0%} by chance. The model takes replicates as independent, "
            "so its intervals will be too narrow, and its return periods count replicates, not "
            f"spells. Fit them with --persistence or, if the record is long enough, use {remedy}."
        )


def _changes(peaks: Peaks, series: Series, terms: dict[str, np.ndarray]) -> Iterator[str]:
    margins = peaks.margins
    for name, column in terms.items():
        others = [x for other, x in terms.items() if other != name]
        own = set(SEASON if name == "season" else [name])
        for total, weight, ratio, modelled in (
            (series.seen, series.expected, _RATE_RATIO, margins.threshold_covariates),
            (series.size, series.seen, _SIZE_RATIO, margins.scale_covariates),
        ):
            if own <= set(modelled):
                continue
            used = weight > 0
            if used.sum() < SHORTEST:
                continue
            test = _test_season if name == "season" else _test_trend
            p_value, fitted = test(
                total[used], weight[used], column[used], [x[used] for x in others]
            )
            if p_value > LEVEL:
                continue
            order = np.flatnonzero(used)[np.argsort(fitted, kind="stable")]
            low, _, high = np.array_split(order, 3)
            if (
                total[high].sum() / weight[high].sum()
                > ratio * total[low].sum() / weight[low].sum()
            ):
                yield _describe(peaks, series, name, total is series.seen, low, high)
                break


def _runs(length: int) -> list[np.ndarray]:
    """Stretches of replicates, long enough to be independent even when exceedances cluster."""
    return np.array_split(np.arange(length), min(20, length // 4))


def _test_trend(
    total: np.ndarray, weight: np.ndarray, clock: np.ndarray, others: list[np.ndarray]
) -> tuple[float, np.ndarray]:
    """The p-value and the fitted effect, from a line through the root of each run's mean."""
    design = _basis(*others, length=len(total))
    usual = design @ np.linalg.lstsq(design.T * weight @ design, design.T @ total)[0]
    expected = weight * np.maximum(usual, 0.1 * usual.mean())
    runs = _runs(len(total))
    level = np.sqrt([total[run].sum() / expected[run].sum() for run in runs])
    if np.ptp(level) < 1e-9 or np.ptp(clock) == 0:
        return 1.0, clock[:, 0]
    line = stats.linregress([clock[run].mean() for run in runs], level)
    return float(line.pvalue), line.slope * clock[:, 0]


def _test_season(
    total: np.ndarray, weight: np.ndarray, season: np.ndarray, others: list[np.ndarray]
) -> tuple[float, np.ndarray]:
    """The p-value and the fitted effect, from a regression with a jackknife over the runs."""
    length = len(total)
    first = _basis(*others, length=length).shape[1]
    design = _basis(*others, season, length=length)
    runs = _runs(length)
    products = np.array([design[run].T * weight[run] @ design[run] for run in runs])
    moments = np.array([design[run].T @ total[run] for run in runs])
    effect = np.linalg.solve(products.sum(axis=0), moments.sum(axis=0))[first:]
    if not len(effect):
        return 1.0, np.zeros(length)
    without = np.linalg.pinv(products.sum(axis=0) - products)
    left_out = np.einsum("rij,rj->ri", without, moments.sum(axis=0) - moments)[:, first:] - effect
    wald = effect @ np.linalg.pinv(left_out.T @ left_out + 1e-20 * np.eye(len(effect))) @ effect
    # Runs differ in weight and are skewed, so they count as half as many.
    p_value = stats.f.sf(wald / len(effect), len(effect), len(runs) / 2)
    return float(p_value), design[:, first:] @ effect


def _describe(
    peaks: Peaks, series: Series, name: str, rate: bool, low: np.ndarray, high: np.ndarray
) -> str:
    network = peaks.margins.network
    if name == "season":
        firsts = (network.timeline.month[series.rows] - 1).astype("M8[M]")
        months = pd.Series(pd.DatetimeIndex(firsts).month_name())
        most, least = (f"around {months[part].mode()[0]}" for part in (high, low))
        opening = "follow the season"
    else:
        rising = series.clock[high].mean() > series.clock[low].mean()
        most, least = "in the last third of the record", "in the first third"
        if not rising:
            most, least = "in the first third of the record", "in the last third"
        opening = f"show {'a rising' if rising else 'a falling'} trend"
    if rate:
        readings = (peaks.kind != MISSING).sum(axis=1)[series.rows]
        top, bottom = (series.seen[part].sum() / readings[part].sum() for part in (high, low))
        finding = f"Exceedances {opening}: {top:.1%} of readings {most}, and {bottom:.1%} {least}."
    else:
        top, bottom = (series.size[part].sum() / series.seen[part].sum() for part in (high, low))
        finding = (
            f"The sizes of the excesses {opening}: they are {top / bottom:.1f} times as large "
            f"{most} as {least}."
        )
    flag = "--threshold-covariates" if rate else "--scale-covariates"
    if "year" not in calendar(network):
        remedy = f"Give the replicates dates, or a covariate in time for {flag}."
    else:
        other = ", or keep one season (--season)" if name == "season" else ""
        needs = " with a quantile" if rate and peaks.margins.quantile is None else ""
        needs += " with sitewise margins" if not rate and peaks.margins.treatment.empirical else ""
        remedy = f"Use {flag} {name}{needs}{other}."
    return f"{finding} The model would take this for dependence between stations. {remedy}"
