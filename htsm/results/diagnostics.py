"""What each engine says of its own computation, from what it saved."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from htsm.results.convergence import MAX_RHAT, assess
from htsm.results.storage.fit_file import Groups, record_of
from htsm.wording import count

_STOPPED = {
    "converged": "stopped",
    "length": "ran its fixed length",
    "time": "reached its time limit",
    "interrupted": "was interrupted",
    "unfinished": "is a checkpoint, written",
}
_BROADLY = (
    "So the model was fitted to the record's broad features alone: how often stations exceed "
    "together, and how widely. The intervals need not hold."
)
_APPROXIMATE = (
    "The posterior is approximate: it was learnt from simulated records, through summaries of "
    "each station's ranks. Its draws are independent, and come from no chain."
)


class Check(NamedTuple):
    """`passed` is None for one that was not made."""

    passed: bool | None
    sentence: str


class Diagnostics(NamedTuple):
    """An engine's account of a run. Its text is in whole sentences."""

    settled: bool  # whether a longer run is not called for
    headline: str  # of a verdict, unless the model misfits
    figures: str  # those behind `settled`, and how the run stopped
    checks: Sequence[Check]
    has_chains: bool  # whether ESS and R-hat have a meaning for its draws
    notes: Sequence[str]
    warnings: Sequence[str] = ()  # doubts about the draws that a longer run would not lift
    misfit: Sequence[str] = ()  # how it found the record unlike the model


def _of_chains(groups: Groups, record: dict[str, Any], stop: str) -> Diagnostics:
    found = assess(groups["posterior"].data_vars, groups["parts"]["free"].values)
    settings, diverging = record["settings"], groups["sample_stats"].get("diverging")
    settled, figures = found.reached(settings["min_ess"]), f"{stop}, in warm-up, with no draws."
    if (drawn := record["iterations"] - settings["warmup"]) > 0:
        figures = (
            f"The smallest bulk ESS is {found.ess:.0f} ({found.slowest}; {settings['min_ess']:.0f} "
            f"needed) and the largest R-hat {found.rhat:.3f} ({found.farthest}; at most "
            f"{MAX_RHAT}). {stop}, with {settings['chains']} x {drawn} draws."
        )
    warnings, kept = [], record["thinning"]
    if diverging is not None and diverging.any():
        warnings.append(
            f"{int(diverging.sum())} of {diverging.size} NUTS transitions "
            f"({float(diverging.mean()):.1%}) diverged. Compare with the default kernel's result."
        )
    notes = [f"To bound memory, one draw in {kept} was kept."] * (kept > 1)
    check = Check(settled, f"The computation {'settled' if settled else 'has not settled'}.")
    headline = "Converged." if settled else "NOT CONVERGED."
    return Diagnostics(settled, headline, figures, [check], True, notes, warnings)


def calibrated(found: dict[str, Any]) -> bool:
    """Whether there is no call for more simulations, by the `simulation` entry of a record."""
    return (
        found.get("settled", False) and min(found["coverage"].values()) >= found["coverage_needed"]
    )


def _of_simulations(record: dict[str, Any], stop: str) -> Diagnostics:
    found, figures = record["simulation"], f"{stop}, in its first round, and has no draws."
    if found:
        worst, left = min(found["coverage"], key=found["coverage"].get), found["at_prior"]
        at_prior = f"The summaries leave {', '.join(left)} at the prior. " * bool(left)
        figures = (
            f"In {found['held_out']} held-out simulations near it, 95% intervals held the truth at "
            f"least {found['coverage'][worst]:.1%} of the time ({worst}; "
            f"{found['coverage_needed']:.1%} needed). {at_prior}{stop}, with "
            f"{found['simulations']:,} simulations in {count(found['rounds'], 'round')}."
        )
    misfit = [f"In the record, {'; '.join(found['misfit'])}."] if found.get("misfit") else []
    misfit += [_BROADLY] * bool(found.get("broad_since"))
    holds = calibrated(found)
    outcome = "hold" if holds else "have not yet been shown to hold"
    checks = [
        Check(holds, f"In simulated records, the fit's ranges {outcome} the true values."),
        Check(not misfit, next(iter(misfit), "The record looks like the simulations.")),
    ]
    # More simulations do not help where the record is unlike them, so such a run ends early.
    settled = holds or (record["stopped"] == "converged" and bool(misfit))
    headline = f"Approximate posterior, {'checks passed' if settled else 'NOT RELIABLE'}."
    return Diagnostics(settled, headline, figures, checks, False, [_APPROXIMATE], misfit=misfit)


def diagnostics_of(groups: Groups) -> Diagnostics:
    seconds = (record := record_of(groups))["seconds"]
    elapsed = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.1f} minutes"
    stop = f"The run {_STOPPED[record['stopped']]} after {elapsed}"
    if "simulation" in record:
        return _of_simulations(record, stop)
    return _of_chains(groups, record, stop)
