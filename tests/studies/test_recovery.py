"""Whole fits from default starts, against the truth and against other fits of the same data."""

import dataclasses
import json
from functools import cache
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from posteriors import LIMIT, assert_agree, moments
from problems import PAPER, PROBLEMS, Problem
from shortened import as_for_users

import htsm

# A fit's doubts about these data are printed, and `converged` asserts its verdict.
pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("default::htsm.errors.FitWarning")]


@pytest.fixture(autouse=True)
def _as_for_users(monkeypatch):
    as_for_users(monkeypatch.setattr)


def converged(network, **options):
    fit = htsm.fit(network, progress=False, **options)
    print(fit)
    assert fit.converged
    return fit


def assert_recovers(problem):
    """No true value lies in the outer thousandth of its posterior, on either side."""
    fit = converged(problem.network, **problem.options)
    posterior = fit.idata["posterior"]
    ranks = {name: float((posterior[name] < truth).mean()) for name, truth in problem.truth.items()}
    print("truth", problem.truth, "posterior chance below it", ranks)
    assert all(0.001 < rank < 0.999 for rank in ranks.values()), ranks
    return fit


def reference_problem(shared_data, name):
    folder = shared_data / "simulated" / name
    network = htsm.read(folder / "observations.csv", stations=folder / "stations.csv")
    return network, json.loads((folder / "reference.json").read_text())["posterior"]


@cache
def reference_fit(shared_data, name, neighbours):
    if name == "ozone":
        return converged(htsm.example("midwest-ozone"), margins="fixed", neighbours=neighbours)
    network, _ = reference_problem(shared_data, name)
    return converged(network, smoothness=1.5, neighbours=neighbours, **PAPER)


@pytest.mark.xdist_group("dense")
@pytest.mark.parametrize("name", ["hw07", "ozone"])
def test_twenty_neighbours_give_the_dense_posterior(shared_data, name):
    dense, sparse = (reference_fit(shared_data, name, count).summary() for count in (0, 20))
    shift = (sparse["mean"] - dense["mean"]) / dense["sd"]
    print(shift)
    assert np.abs(shift).max() < 0.3


@pytest.mark.parametrize(
    "name", ["mild", pytest.param("hw07", marks=pytest.mark.xdist_group("dense")), "hw03"]
)
def test_reference_posteriors(shared_data, name):
    _, reference = reference_problem(shared_data, name)
    posterior = reference_fit(shared_data, name, 0).idata["posterior"]
    for key, expected in reference.items():
        draws = np.log(posterior["tau2"]) if key == "log_tau2" else posterior[key]
        found, error = moments(draws)
        error = np.hypot(error, expected["sd"] / np.sqrt(np.array([1, 2]) * expected["ess"]))
        scores = (found - [expected["mean"], expected["sd"]]) / error
        print(name, key, found, scores)
        assert (abs(scores) < LIMIT).all()


def test_nuts_seldom_diverges_on_mild(shared_data):
    network, _ = reference_problem(shared_data, "mild")
    fit = htsm.fit(network, kernel="nuts", draws=500, smoothness=1.5, progress=False, **PAPER)
    print(fit, fit.idata["sample_stats"].mean())
    assert fit.idata["sample_stats"]["diverging"].mean() < 0.02


def test_a_finer_quantile_table_leaves_the_posterior(monkeypatch):
    network, options, _ = PROBLEMS["mild"](seed=0)
    usual = converged(network, **options)
    monkeypatch.setattr(htsm.HuserWadsworth, "table_refinement", 4)
    censoring = {name: PAPER[name] for name in ("threshold", "prob_below", "margins")}
    written_out = Path(__file__).parents[2] / "models/huser_wadsworth.py"  # so it compiles afresh
    assert_agree(usual, converged(network, model=written_out, seed=1, **censoring))


@pytest.mark.parametrize("name", ["hw07", "hot", "t", "application"])
def test_the_papers_designs(name):
    assert_recovers(PROBLEMS[name](seed=0))


def test_a_time_trend_anisotropy_and_an_unknown_p():
    years = np.arange(1900, 2020)
    network = htsm.simulate(
        50,
        years,
        mixture=htsm.HuserWadsworth(0.45, 2.0),
        correlation=htsm.Matern(0.2, 1.5, angle=30.0, ratio=0.5),
        margin=htsm.GeneralizedPareto(11.0, np.exp(0.005 * (years - years.mean()))[:, None], 0.1),
        prob_below=0.85,
    )
    options = {"threshold": 11, "margins": "joint", "scale_covariates": ["year"], "smoothness": 1.5}
    truth = {"delta": 0.45, "tau2": 4.0, "rho": 0.2, "angle": 30.0, "ratio": 0.5, "p": 0.85}
    truth |= {"sigma": 1.0, "xi": 0.1, "log_sigma_per_year": 0.005}
    assert_recovers(
        Problem(network, options | {"anisotropy": True, "estimate_prob_below": True}, truth)
    )


def test_readings_rounded_like_the_dutch_gusts():
    assert_recovers(PROBLEMS["rounded"](0, replicates=200))


def test_a_close_pair_that_disagrees_barely_moves_a_fit_with_a_field_nugget():
    positions = np.random.default_rng(0).uniform(size=(31, 2))
    positions[-1] = positions[0] + 1e-4
    field = htsm.Matern(0.2, 1.5, nugget=0.08)  # the pair's normal scores differ by about 0.4
    network = htsm.simulate(
        positions, 100, mixture=htsm.HuserWadsworth(0.6, 1.0), correlation=field
    )
    apart = dataclasses.replace(
        network, values=network.values[:, :30], stations=network.stations[:30]
    )
    options = {"quantile": 0.8, "margins": "ranks", "smoothness": 1.5, "field_nugget": True}
    first, second = (converged(data, **options).summary() for data in (apart, network))
    shift: pd.Series = (second["mean"] - first["mean"]) / first["sd"]
    print(shift)
    assert shift[["delta", "rho"]].abs().max() < 0.5


def test_a_smooth_field_with_no_nugget_is_recovered_unless_the_prior_has_a_floor():
    network = htsm.simulate(
        25,
        60,
        mixture=htsm.HuserOpitzThibaud(1.0),
        correlation=htsm.Matern(1.0, 1.5),
        margin=htsm.GeneralizedPareto(11.0, 1.0, 0.0),
    )
    options = PAPER | {"model": "hot", "smoothness": 1.5}
    truth = {"beta": 1.0, "rho": 1.0, "sigma": 1.0, "xi": 0.0}
    assert_recovers(Problem(network, options | {"priors": "scaled"}, truth))
    floored = converged(network, **options).summary()
    assert floored.loc["beta", "hpd_high"] < truth["beta"]


def test_the_model_with_no_nugget_recovers_a_process_that_has_none():
    parts = {"mixture": htsm.HuserWadsworth(0.6), "correlation": htsm.Matern(0.3, 0.5)}
    network = htsm.simulate(30, 120, margin=htsm.GeneralizedPareto(11.0, 1.0, 0.0), **parts)
    options = {"quantile": 0.8, "no_nugget": True}
    assert_recovers(Problem(network, options, {"delta": 0.6, "rho": 0.3, "nu": 0.5}))


class GammaMixture(htsm.GaussianScaleMixture):
    arg_constraints = {"order": dist.constraints.positive, "tau": dist.constraints.nonnegative}

    def __init__(self, order, tau=0.0, *, validate_args=None):
        super().__init__(order=order, tau=tau, validate_args=validate_args)

    def radial(self):
        return dist.Gamma(self.order, self.order)


def test_calm_replicates_do_not_hold_back_the_shape_of_their_law():
    """If the trajectory leaves their R alone, an effective draw takes some 35 iterations."""

    def model(peaks):
        order = numpyro.sample("order", dist.LogNormal(1, 0.5))
        tau = numpyro.sample("tau", dist.LogNormal(-2, 0.5))
        rho = numpyro.sample("rho", dist.HalfCauchy(peaks.typical_distance))
        htsm.observe(peaks, mixture=GammaMixture(order, tau), correlation=htsm.Matern(rho, 0.5))

    parts = {"mixture": htsm.HuserWadsworth(0.6, 2.0), "correlation": htsm.Matern(0.3, 0.5)}
    network = htsm.simulate(20, 150, margin=htsm.GeneralizedPareto(10.0, 1.0, 0.1), **parts)
    fit = htsm.fit(network, model, threshold=10, prob_below=0.8, draws=5000, progress=False)
    print(fit)
    assert fit.idata["posterior"]["order"].size / fit.summary().loc["order", "ess_bulk"] < 20
