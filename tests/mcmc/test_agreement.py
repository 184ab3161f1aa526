"""Different samplers find the same posterior."""

from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from mixture_reference import build
from posteriors import assert_agree
from shortened import optimise

import htsm

# Runs have a fixed length, and `assert_agree` checks that it is enough.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:NOT CONVERGED:htsm.errors.FitWarning"),
]

# The tail parameter's prior and truth, and a large nugget.
CASES = {
    "hw": (dist.Uniform(0.1, 0.6), 0.3, 5.0),
    "hot": (dist.LogNormal(0, 0.5), 1.0, 0.7),
    "t": (dist.LogNormal(1.6, 0.5), 5.0, 0.7),
}


@pytest.fixture(autouse=True)
def _optimised(monkeypatch):
    optimise(monkeypatch.setattr)


@cache
def fitted(family, kernel, draws):
    prior, tail, tau = CASES[family]

    def model(peaks):
        nugget = numpyro.sample("tau", dist.LogNormal(np.log(tau), 0.3))
        htsm.observe(
            peaks,
            mixture=build(family, numpyro.sample("tail", prior), nugget),
            correlation=htsm.Matern(numpyro.sample("rho", dist.LogNormal(-1, 0.5)), 0.5),
        )

    data = htsm.simulate(5, 25, mixture=build(family, tail, tau), correlation=htsm.Matern(0.4, 0.5))
    data.values[::4, 0] = np.nan
    options = {"quantile": 0.6, "margins": "ranks", "chains": 2, "progress": False}
    return htsm.fit(data, model, kernel=kernel, draws=draws, **options)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:.* NUTS transitions:htsm.errors.FitWarning")
@pytest.mark.parametrize("family", CASES)
def test_nuts_agrees(family):
    assert_agree(fitted(family, "rw", 2000), fitted(family, "nuts", 600))


@pytest.mark.study
def test_the_papers_sampler_agrees_where_it_mixes():
    assert_agree(fitted("hw", "rw", 2000), fitted("hw", "paper", 100_000))


@pytest.mark.study
@pytest.mark.parametrize("family", CASES)
def test_the_pure_random_walk_agrees(family):
    assert_agree(fitted(family, "rw", 2000), fitted(family, "walk", 8000))
