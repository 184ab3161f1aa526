"""Comparing posteriors, in Monte Carlo standard errors."""

import h5py
import numpy as np

from htsm.results.convergence import arviz

LIMIT = 4.0


def moments(draws):
    """The mean and the deviation of (chains, draws), and their standard errors."""
    draws = np.asarray(draws)
    errors = [float(np.squeeze(arviz().mcse(draws, method=method))) for method in ("mean", "sd")]
    return np.array([draws.mean(), draws.std()]), np.array(errors)


def assert_agree(first, second):
    """Each unconstrained parameter has the same mean and deviation in both fits."""
    free = [np.moveaxis(fit.idata["parts"]["free"].values, -1, 0) for fit in (first, second)]
    for index, both in enumerate(zip(*free, strict=True)):
        (one, one_error), (two, two_error) = map(moments, both)
        error = np.hypot(one_error, two_error)
        print(index, one, two, (one - two) / error)
        assert error[0] < 0.15 * one[1], "too few effective draws to see a difference"
        assert (abs(one - two) < LIMIT * error).all(), (index, one, two, error)


def draws_in(path):
    """Of each chain, without the cost of opening the whole fit."""
    with h5py.File(path) as file:
        return file["parts/free"].shape[1]
