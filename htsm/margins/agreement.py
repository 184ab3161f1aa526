"""Whether margins fitted jointly with the dependence still describe the exceedances."""

import numpy as np

from htsm.margins.peaks import EXCEEDANCE, Peaks

# Both fits see the same exceedances, so adding their variances overstates that of the difference.
_STANDARD_ERRORS = 2.0


def disagreement(peaks: Peaks, scale: np.ndarray, shape: np.ndarray) -> str | None:
    """A warning if the posterior's margins are far from the margin-only fit, else None.

    Each is averaged over the exceedances (the scale, geometrically), and the difference is
    judged by the bootstrap and posterior standard deviations together.

    Args:
        scale, shape: posterior draws along the first axis. The other axes, if any, broadcast
            against (replicates, sites).
    """
    margins, above = peaks.margins, np.asarray(peaks.kind) == EXCEEDANCE
    at = {
        name: float(np.average(margins.covariates[name][:, 0], weights=above.sum(axis=1)))
        for name in margins.time_covariates
    }
    share = above.sum(axis=0) / above.sum()
    estimate, draws = margins.estimate(at), margins.draws(200, at)
    findings = []
    for name, joint, alone, resampled, restore in (
        ("shape", np.asarray(shape), estimate.shape, draws.shape, float),
        ("scale", np.log(scale), np.log(estimate.scale), np.log(draws.scale), np.exp),
    ):
        joint, alone = _over_exceedances(joint, above), alone @ share
        error = np.hypot(joint.std(), (resampled @ share).std())
        if abs(joint.mean() - alone) > _STANDARD_ERRORS * error:
            findings.append(
                f"the {name} is {restore(joint.mean()):.3g} where the exceedances alone give "
                f"{restore(alone):.3g} ({abs(joint.mean() - alone) / error:.1f} standard errors "
                "apart)"
            )
    if not findings:
        return None
    return (
        f"The dependence model has pulled the margins away from the data: {' and '.join(findings)}"
        ". Do not trust return levels from this fit; fit again with sitewise margins."
    )


def _over_exceedances(draws: np.ndarray, above: np.ndarray) -> np.ndarray:
    """(draws,): the mean over exceedances, without expanding any axis of length one."""
    draws = draws.reshape(len(draws), *(1,) * (3 - draws.ndim), *draws.shape[1:])
    shared = tuple(axis for axis in (0, 1) if draws.shape[axis + 1] == 1)
    return np.tensordot(draws, above.sum(axis=shared, keepdims=True) / above.sum(), 2)
