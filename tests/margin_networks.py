"""Simulated networks whose margins are known."""

import numpy as np
import pandas as pd
from scipy import stats

from htsm.data.network import Network

RATE = 0.2  # the probability of exceeding the location of `readings`


def network(values, times=None, time_covariates=None, **columns):
    values = np.asarray(values, float)
    count = values.shape[1]
    x, y = np.random.default_rng(count).uniform(size=(2, count))
    ids = pd.Index([f"S{site:02d}" for site in range(count)], name="station")
    stations = pd.DataFrame({"x": x, "y": y, **columns}, index=ids)
    times = pd.RangeIndex(len(values)) if times is None else pd.Index(times)
    if time_covariates is not None:
        time_covariates = pd.DataFrame(time_covariates, index=times)
    return Network(values, times, stations, time_covariates)


def tails(rng, replicates, sites, correlation=0.5, memory=0.0):
    """Uniforms from a Gaussian field with an exponential correlation along a line of sites.

    `correlation` is that of sites a third of the line apart, and `memory` that of successive
    replicates.
    """
    position = np.linspace(0, 3, sites)
    matrix = correlation ** np.abs(position[:, None] - position)
    z = rng.standard_normal((replicates, sites)) @ np.linalg.cholesky(matrix).T
    for t in range(1, replicates if memory else 0):
        z[t] = memory * z[t - 1] + np.sqrt(1 - memory**2) * z[t]
    return stats.norm.sf(z)


def readings(tail, location=10.0, scale=2.0, shape=0.1):
    """Generalized Pareto above `location`, with a density that is continuous there."""
    upper = stats.genpareto.isf(np.minimum(tail / RATE, 1), shape, scale=scale)
    return location + np.where(tail < RATE, upper, scale * (RATE - tail) / RATE)


def simulated(seed=0, replicates=200, sites=8, **margin):
    return network(readings(tails(np.random.default_rng(seed), replicates, sites), **margin))


def level(margins, tail):
    """The value exceeded with probability `tail`."""
    conditional = np.minimum(tail / (1 - margins.prob_below), 1)
    return stats.genpareto.isf(conditional, margins.shape, margins.threshold, margins.scale)
