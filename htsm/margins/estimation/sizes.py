"""The stations' sizes, by which rivers large and small are pooled (the index-flood method)."""

import numpy as np
import pandas as pd

_WIDE = 3.0  # the ratio of the largest size to the smallest; under it the surfaces suffice
_GUMBEL_EXCESS, _GUMBEL_MEDIAN = 0.589, 0.3665  # its mean excess over its median, and that median


def upper_half(values: np.ndarray) -> pd.DataFrame:
    """Each station's Gumbel `location` and `scale` and its mean `size`, from the readings above
    its median: no low reading moves them, nor one stray high one. NaN without readings."""
    table = pd.DataFrame(values)
    median, top = table.median(), table.quantile(0.98, interpolation="lower")
    kept = pd.DataFrame(np.clip(values, median.to_numpy(), np.maximum(top, median).to_numpy()))
    scale = (kept.mean() - median).where(top > median) / _GUMBEL_EXCESS
    location = median - _GUMBEL_MEDIAN * scale.fillna(0)
    return pd.DataFrame({"location": location, "scale": scale, "size": kept.abs().mean()})


def relative_sizes(values: np.ndarray) -> np.ndarray:
    """(sites,). All are 1 unless they differ widely and the readings' spread follows them, as it
    does for flows, and does not for temperatures, whose zero is a convention."""
    found = np.log(upper_half(values)[["size", "scale"]].where(lambda x: x > 0))
    known, weights = found.dropna(), np.sqrt(np.isfinite(values).sum(axis=0))
    if known.empty or np.ptp(known["size"]) < np.log(_WIDE):
        return np.ones(len(found))
    follows = np.polyfit(known["size"], known["scale"], 1, w=weights[known.index])[0] > 0.5
    return np.exp(follows * (found["size"] - known["size"].mean()).fillna(0).to_numpy())
