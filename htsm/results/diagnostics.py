"""What each engine says of its own computation, from what it saved."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

from htsm.results.convergence import MAX_RHAT, Convergence, assess
from htsm.results.storage.fit_file import Groups, record_of

_STOPPED = {
    "converged": "stopped",
    "length": "ran its fixed length",
    "time": "reached its time limit",
    "interrupted": "was interrupted",
    "unfinished": "is a checkpoint, written",
}


class Check(NamedTuple):
    """`passed` is None for one that was not made."""

    passed: bool | None
    sentence: str


class Diagnostics(ABC):
    """
    Attributes:
        has_chains: whether ESS and R-hat have a meaning for its draws.
        question, method: what its checks ask, and how, for a reader who is no statistician.
        headlines: of a verdict, where the computation has not settled and where all is well.
    """

    has_chains: bool
    question: str
    method: str
    headlines: tuple[str, str]

    def __init__(self, groups: Groups) -> None:
        self._groups, self._record = groups, record_of(groups)

    @property
    @abstractmethod
    def settled(self) -> bool:
        """Whether a longer run is not called for."""

    @property
    def misfit(self) -> list[str]:
        """How the record is unlike the model, if the engine has found that it is."""
        return []

    @abstractmethod
    def checks(self) -> list[Check]: ...

    @abstractmethod
    def figures(self) -> str:
        """Those behind `settled`, and how the run stopped, in sentences."""

    def notes(self) -> list[str]:
        return []

    def warnings(self) -> list[str]:
        """Doubts about the draws that a longer run would not lift."""
        return []

    @property
    def _stop(self) -> str:
        seconds = self._record["seconds"]
        elapsed = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.1f} minutes"
        return f"The run {_STOPPED[self._record['stopped']]} after {elapsed}"


class OfChains(Diagnostics):
    has_chains, headlines = True, ("NOT CONVERGED.", "Converged.")
    question = "Did the computation settle?"
    method = (
        "The model is fitted by separate random searches, called chains. Its answers can be used "
        "once the chains agree (R-hat near 1) and have run long enough (many effective draws)."
    )

    @cached_property
    def _found(self) -> Convergence:
        return assess(self._groups["posterior"].data_vars, self._groups["parts"]["free"].values)

    @property
    def settled(self) -> bool:
        return self._found.reached(self._record["settings"]["min_ess"])

    def checks(self) -> list[Check]:
        outcome = "settled" if self.settled else "has not settled"
        return [Check(self.settled, f"The computation {outcome}.")]

    def figures(self) -> str:
        settings, found = self._record["settings"], self._found
        if (drawn := self._record["iterations"] - settings["warmup"]) <= 0:
            return f"{self._stop}, still in warm-up, and has no draws."
        return (
            f"The smallest bulk ESS is {found.ess:.0f} ({found.slowest}; {settings['min_ess']:.0f} "
            f"needed) and the largest R-hat {found.rhat:.3f} ({found.farthest}; at most "
            f"{MAX_RHAT}). {self._stop}, with {settings['chains']} x {drawn} draws."
        )

    def notes(self) -> list[str]:
        kept = self._record["thinning"]
        return [f"To bound memory, one draw in {kept} was kept."] * (kept > 1)

    def warnings(self) -> list[str]:
        diverging = self._groups["sample_stats"].get("diverging")
        if diverging is None or not diverging.any():
            return []
        return [
            f"{int(diverging.sum())} of {diverging.size} NUTS transitions "
            f"({float(diverging.mean()):.1%}) diverged. Compare with the default kernel's result."
        ]


def calibrated(found: dict[str, Any]) -> bool:
    """Whether there is no call for more simulations, by the `simulation` entry of a record."""
    return bool(
        found and found["settled"] and min(found["coverage"].values()) >= found["coverage_needed"]
    )


class OfSimulations(Diagnostics):
    has_chains = False
    headlines = "Approximate posterior, NOT RELIABLE.", "Approximate posterior, checks passed."
    question = "Can the approximation be trusted?"
    method = (
        "The fit is approximate. The computer simulated thousands of records at these stations, "
        "learnt how to tell their parameters from them, and applied that to the real record. Its "
        "answers can be used if it gets other simulated records right, and the real record looks "
        "like them."
    )

    @property
    def _found(self) -> dict[str, Any]:
        return self._record["simulation"]

    @property
    def settled(self) -> bool:
        gave_up = self._record["stopped"] == "converged" and bool(self.misfit)
        return gave_up or calibrated(self._found)

    @property
    def misfit(self) -> list[str]:
        features = "; ".join(self._found.get("misfit", ()))
        found = [f"In the record, {features}."] * bool(features)
        if self._found.get("broad_since"):
            found.append(
                "So the model was fitted to the record's broad features alone: how often stations "
                "exceed together, and how widely. The intervals need not hold."
            )
        return found

    def checks(self) -> list[Check]:
        holds = calibrated(self._found)
        outcome = "hold" if holds else "have not yet been shown to hold"
        return [
            Check(holds, f"In simulated records, the fit's ranges {outcome} the true values."),
            Check(not self.misfit, (self.misfit or ["The record looks like the simulations."])[0]),
        ]

    def figures(self) -> str:
        if not (found := self._found):
            return f"{self._stop}, in its first round, and has no draws."
        worst, left = min(found["coverage"], key=found["coverage"].get), found["at_prior"]
        return (
            f"In {found['held_out']} held-out simulations near it, 95% intervals held the truth at "
            f"least {found['coverage'][worst]:.1%} of the time ({worst}; "
            f"{found['coverage_needed']:.1%} needed). "
            + f"The summaries leave {', '.join(left)} at the prior. "
            * bool(left)
            + f"{self._stop}, with {found['simulations']:,} simulations in {found['rounds']} "
            f"round{'s' * (found['rounds'] > 1)}."
        )

    def notes(self) -> list[str]:
        return [
            "The posterior is approximate: it was learnt from simulated records, through summaries "
            "of each station's ranks. Its draws are independent, and come from no chain."
        ]


def diagnostics_of(groups: Groups) -> Diagnostics:
    return (OfSimulations if "simulation" in record_of(groups) else OfChains)(groups)
