"""The verdict on a posterior learnt from simulations, from the `simulation` entry of its record."""

from typing import Any

from htsm.results.verdict import stop_in_words

APPROXIMATE = (
    "The posterior is approximate: it was learnt from simulated records, through summaries of "
    "each station's ranks. Its draws are independent, and come from no chain."
)
_BROADLY = (
    "So the model was fitted to the record's broad features alone: how often stations exceed "
    "together, and how widely."
)
ONLY_KERNEL = "Only the fit by simulation can take this model, so the kernel is simulation."


def _covers(found: dict[str, Any]) -> bool:
    return min(found["coverage"].values()) >= found["coverage_needed"]


def calibrated(found: dict[str, Any]) -> bool:
    """Whether there is no call for more simulations."""
    return bool(found) and found["settled"] and _covers(found)


def passed(found: dict[str, Any]) -> bool:
    return calibrated(found) and not found["misfit"]


def likeness(found: dict[str, Any]) -> str:
    if found["misfit"]:
        return f"The record is unlike the model's simulations: {'; '.join(found['misfit'])}."
    return "The record looks like the simulations."


def verdict(record: dict[str, Any]) -> str:
    found, stop = record["simulation"], stop_in_words(record)
    if not found:
        return f"NOT RELIABLE. {stop}, in its first round, and has no draws. Resume it."
    worst = min(found["coverage"], key=found["coverage"].get)
    said = [
        f"In {found['held_out']} held-out simulations near it, 95% intervals held the truth at "
        f"least {found['coverage'][worst]:.1%} of the time ({worst}; "
        f"{found['coverage_needed']:.1%} needed)."
    ]
    said.insert(0 if found["misfit"] else 1, likeness(found))
    if found["at_prior"]:
        said.append(f"The summaries leave {', '.join(found['at_prior'])} at the prior.")
    rounds = f"{found['rounds']} round{'s' * (found['rounds'] > 1)}"
    said.append(f"{stop}, with {found['simulations']:,} simulations in {rounds}.")
    if passed(found):
        return " ".join(["Approximate posterior, checks passed.", *said])
    if record["stopped"] != "converged":
        said.append("It was not finished, so do not rely on it yet: resume it for longer.")
    else:
        extensions = record.get("extensions", ())
        reach = "--reach, " * ("reach" not in extensions)
        if found.get("broad_since"):
            said.append(_BROADLY)
        said.append(
            "The intervals hold only for records like the simulations, and more of those would "
            f"not help. Try {reach}a field nugget, anisotropy, a smaller region or one season"
            + ("." if extensions else ", or compare with the default kernel.")
        )
    return " ".join(["Approximate posterior, NOT RELIABLE.", *said])
