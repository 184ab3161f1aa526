"""Summaries of chains, the verdict on their convergence, and a fit's conclusions in words."""

import math
import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MAX_RHAT = 1.01
_FEWEST = 8  # draws in a chain, below which nothing can be diagnosed


@cache
def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.x announces 1.0 once a day
        import arviz

    return arviz


def scalars(posterior: Mapping[Any, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """The draws, (chains, draws), of each element of each variable."""
    for name, draws in posterior.items():
        draws = np.asarray(draws, float)
        for index in np.ndindex(draws.shape[2:]):
            label = f"{name}[{', '.join(map(str, index))}]" if index else str(name)
            yield label, draws[(..., *index)]


def _statistic(name: str, draws: np.ndarray, **options: Any) -> float:
    if draws.shape[1] < _FEWEST or np.ptp(draws) == 0:
        return math.nan
    if name == "rhat" and len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return float(np.squeeze(getattr(arviz(), name)(draws, **options)))


def batch_means_error(draws: np.ndarray) -> float:
    """The standard error of the mean, from batches as long as the root of each chain's length."""
    size = math.isqrt(draws.shape[1])
    means = draws[:, : draws.shape[1] // size * size].reshape(-1, size).mean(axis=1)
    return float(means.std(ddof=1) / math.sqrt(len(means))) if len(means) > 1 else math.nan


def shortest_interval(draws: np.ndarray, prob: float) -> tuple[float, float]:
    ordered = np.sort(draws, axis=None)
    span = min(int(prob * len(ordered)), len(ordered) - 1)
    first = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return ordered[first], ordered[first + span]


def _diagnostics(draws: np.ndarray) -> dict[str, float]:
    tails = [(draws <= cut).astype(float) for cut in np.quantile(draws, [0.05, 0.95])]
    return {
        "mcse_mean": _statistic("mcse", draws),
        "mcse_batch": batch_means_error(draws),
        "ess_bulk": _statistic("ess", draws, method="bulk"),
        "ess_tail": min(_statistic("ess", tail, method="mean") for tail in tails),
        "r_hat": _statistic("rhat", draws),
    }


def summarise(posterior: Mapping[Any, Any], prob: float, chains: bool = True) -> pd.DataFrame:
    rows = {}
    for label, draws in scalars(posterior):
        low, high = shortest_interval(draws, prob)
        rows[label] = {"mean": draws.mean(), "sd": draws.std(), "hpd_low": low, "hpd_high": high}
        rows[label] |= _diagnostics(draws) if chains else {}
    return pd.DataFrame.from_dict(rows, orient="index")


class Convergence(NamedTuple):
    """The worst bulk ESS and R-hat, and their parameters. A stuck parameter has 0 and infinity."""

    ess: float
    slowest: str
    rhat: float
    farthest: str

    def reached(self, min_ess: float) -> bool:
        return self.ess >= min_ess and self.rhat <= MAX_RHAT


def assess(posterior: Mapping[Any, Any], free: np.ndarray) -> Convergence:
    """`free` holds the unconstrained vectors. While they all move, a constant is no stuck chain."""
    moving = free.shape[1] > 0 and np.ptp(free, axis=(0, 1)).all()
    judged = {label: x for label, x in scalars(posterior) if not moving or np.ptp(x) > 0}
    judged = judged or dict(scalars({"free": free}))
    ess = {k: np.nan_to_num(_statistic("ess", x, method="bulk")) for k, x in judged.items()}
    rhat = {k: np.nan_to_num(_statistic("rhat", x), nan=np.inf) for k, x in judged.items()}
    slowest, farthest = min(ess, key=ess.__getitem__), max(rhat, key=rhat.__getitem__)
    return Convergence(float(ess[slowest]), slowest, float(rhat[farthest]), farthest)


_STOPPED = {
    "converged": "stopped",
    "length": "ran its fixed length",
    "time": "reached its time limit",
    "interrupted": "was interrupted",
    "unfinished": "is a checkpoint, written",
}


def stop_in_words(record: dict[str, Any]) -> str:
    seconds = record["seconds"]
    elapsed = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.1f} minutes"
    return f"The run {_STOPPED[record['stopped']]} after {elapsed}"


def verdict(record: dict[str, Any], found: Convergence) -> str:
    settings, stop = record["settings"], stop_in_words(record)
    drawn = record["iterations"] - settings["warmup"]
    if drawn <= 0:
        return f"NOT CONVERGED. {stop}, still in warm-up, and has no draws. Resume it."
    figures = (
        f"the smallest bulk ESS is {found.ess:.0f} ({found.slowest}; {settings['min_ess']:.0f} "
        f"needed) and the largest R-hat {found.rhat:.3f} ({found.farthest}; at most {MAX_RHAT})"
    )
    length = f"{stop}, with {settings['chains']} x {drawn} draws"
    if found.reached(settings["min_ess"]):
        return f"Converged: {figures}. {length}."
    return f"NOT CONVERGED: {figures}. {length}. Do not rely on it yet: resume it for longer."


def dependence(record: dict[str, Any], probability: float) -> str:
    lasts = "extremes at different sites keep occurring together however rare they are"
    fades = "the rarer an extreme, the more local it is"
    if record["mixture"] != "hw":
        if probability in (0.0, 1.0):
            kind, meaning = ("dependent", lasts) if probability else ("independent", fades)
            return (
                f"The {record['mixture_name']} model is asymptotically {kind} by construction: "
                f"{meaning}. The Huser-Wadsworth model lets the data decide."
            )
        start = f"The probability of asymptotic dependence is {probability:.2f}."
    else:
        extreme = {"0.00": "below 0.01", "1.00": "above 0.99"}
        shown = extreme.get(f"{probability:.2f}", f"{probability:.2f}")
        start = f"The probability of asymptotic dependence, P(delta > 1/2), is {shown}."
    if probability >= 0.9:
        return f"{start} Dependence very likely lasts into the far tail: {lasts}."
    if probability <= 0.1:
        return f"{start} Dependence very likely fades in the far tail: {fades}."
    return f"{start} The data do not settle whether dependence lasts into the far tail."
