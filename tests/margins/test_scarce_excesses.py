"""Dependent stations with a handful of excesses each, as in thirty annual maxima."""

import numpy as np
import pytest
from margin_networks import network, readings, tails

import htsm


@pytest.mark.filterwarnings("ignore::htsm.HtsmWarning")
@pytest.mark.parametrize("years", [30, 50])
@pytest.mark.slow
def test_a_short_tail_does_not_collapse(years):
    def shape(seed):
        values = readings(tails(np.random.default_rng(seed), years, 60, 0.05), shape=-0.2)
        return np.mean(htsm.censor(network(values)).margins.estimate().shape)

    assert np.mean([shape(seed) for seed in range(12)]) == pytest.approx(-0.2, abs=0.1)
