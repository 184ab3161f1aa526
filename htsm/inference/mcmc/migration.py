"""The tuning of a run that was saved with an older trajectory."""

from typing import Any

import numpy as np

_WALK = 2.4  # a tuned random walk's step, in conditional standard deviations
_WIDEST = 0.05  # so narrow a deviation suits any data, with a tether that was never tuned
_METRIC = "tuning.metric."


def retuned(saved: dict[Any, np.ndarray], wanted: list[str]) -> dict[Any, np.ndarray]:
    """Such a run may be past its warm-up, so what it lacks must suit the step that it has.

    Arrays are stacked by chain, and by device if there were several.
    """
    if "tuning.tether" not in wanted:
        return saved
    # A run saved with no speed for the nugget had its step tuned to a speed of 1.
    saved = {_METRIC + "nugget_speed": np.ones_like(saved[_METRIC + "log_step"])} | saved
    return saved if "tuning.tether" in saved else _with_correlation(saved)


def _with_correlation(saved: dict[Any, np.ndarray]) -> dict[Any, np.ndarray]:
    """The correlation takes its scale from the walk that moved it, and no latent responds to it."""
    for name in ("factor", "count", "rate"):
        if f"tuning.given_ranks.{name}" in saved:
            saved[f"tuning.reflection.{name}"] = saved[f"tuning.given_ranks.{name}"]
    if (factor := saved.get("tuning.given_ranks.factor")) is None or not factor.size:
        return saved
    *stacked, size, _ = factor.shape

    def padded(name: str, axes: int) -> np.ndarray:
        array = saved[_METRIC + name]
        widths = [(0, size * (0 <= k - len(stacked) < axes)) for k in range(array.ndim)]
        saved[_METRIC + name] = np.pad(array, widths)
        return saved[_METRIC + name]

    padded("radial_response", 1), padded("cell_response", 1)
    curvature = np.linalg.inv(factor @ np.swapaxes(factor, -1, -2)) * _WALK**2
    curvature += np.eye(size) / _WIDEST**2
    padded("curvature", 2)[..., -size:, -size:] = curvature
    return saved
