"""A fit's conclusions, in sentences."""

from typing import Any

from htsm.inference.diagnostics import MAX_RHAT, Convergence

_STOPPED = {
    "converged": "stopped",
    "length": "ran its fixed length",
    "time": "reached its time limit",
    "interrupted": "was interrupted",
    "unfinished": "is a checkpoint, written",
}


def verdict(record: dict[str, Any], found: Convergence) -> str:
    settings, seconds = record["settings"], record["seconds"]
    drawn = record["iterations"] - settings["warmup"]
    elapsed = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.1f} minutes"
    stop = f"The run {_STOPPED[record['stopped']]} after {elapsed}"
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
