"""What a reach, or a delta that varies, adds to the sentence on the tail class."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from htsm.margins.censoring.peaks import Peaks
from htsm.margins.covariates import centred
from htsm.results.draws import extensions_of
from htsm.results.margins import flat

_SURE, _MOST_DRAWS = 0.9, 500


def _reach(draws: np.ndarray, bounded: dict[str, bool], units: str) -> str:
    low, middle, high = (
        f"{float(f'{x:.2g}'):,g}{units}" for x in np.quantile(draws, [0.05, 0.5, 0.95])
    )
    if bounded["below"] and bounded["above"]:
        return f"The reach is about {middle}: places twice as far apart share none of the scale."
    if bounded["below"]:
        return (
            f"The record bounds the reach only from below, at about {low}. One scale for the whole "
            "region fits as well, and the interval's upper end comes from the prior."
        )
    if bounded["above"]:
        return (
            f"The record bounds the reach only from above, at about {high}. The interval's lower "
            "end comes from the prior."
        )
    return "The record bounds the reach on neither side, so its interval comes from the prior."


def qualifications(record: dict[str, Any], parts: xr.Dataset, peaks: Peaks) -> list[str]:
    draws, found = {name: flat(x)[:_MOST_DRAWS] for name, x in parts.items()}, []
    reach, _, slopes = extensions_of(draws, record.get("delta_covariates", ()))
    if slopes:
        columns = centred(peaks.covariates, slopes)
        logits = special.logit(draws["mixture_delta"])[:, None]
        logits = logits + sum(np.outer(slopes[name], columns[name]) for name in slopes)
        delta, chance = special.expit(np.median(logits, axis=0)), (logits > 0).mean(axis=0)
        found.append(
            f"That is at the covariates' means. Over the {len(delta)} stations delta runs from "
            f"{delta.min():.2f} to {delta.max():.2f}: dependence very likely lasts at "
            f"{np.sum(chance >= _SURE)} of them, and fades at {np.sum(chance <= 1 - _SURE)}."
        )
    if reach is not None:
        units = " km" * peaks.margins.network.geographic
        found.append("With a reach, dependence can last only between near places.")
        found.append(_reach(flat(parts["reach"]), record["simulation"]["reach"], units))
    return found
