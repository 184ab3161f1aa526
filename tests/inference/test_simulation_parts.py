"""Each part of the fit by simulation, against NumPy, SciPy or a closed form."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import htsm
from htsm.dependence.process import Process
from htsm.inference.conditional import latents
from htsm.inference.simulation import checks, records
from htsm.inference.simulation.design import design_of
from htsm.inference.simulation.learning import Learnt, Mixtures, Round, round_about
from htsm.inference.simulation.prior import Prior
from htsm.inference.simulation.summaries import NAMED
from htsm.model.parameters import Parameters
from htsm.results.draws import Draws

POINTS = np.random.default_rng(0).uniform(size=(12, 2))
MIXTURE, CORRELATION = htsm.HuserWadsworth(0.6, 1.0), htsm.Matern(0.3, 0.5)


def by_hand(replicates, rng):
    """R, Z and X of `MIXTURE` and `CORRELATION`, with none of htsm's code."""
    root = np.linalg.cholesky(np.exp(-cdist(POINTS, POINTS) / 0.3))
    z = rng.standard_normal((replicates, len(POINTS))) @ root.T
    radial = rng.uniform(size=replicates) ** -1.5
    return radial, z, radial[:, None] / special.ndtr(-z) + rng.standard_normal(z.shape)


def censored(values, **options):
    names = [f"s{k}" for k in range(len(POINTS))]
    stations = pd.DataFrame(POINTS, names, ["x", "y"])
    network = htsm.read(pd.DataFrame(values, columns=names), stations)
    return htsm.censor(network, quantile=0.8, margins="ranks", **options)


def with_gaps(values):
    return np.where(np.random.default_rng(1).uniform(size=values.shape) < 0.15, np.nan, values)


def summaries(values):
    return records.summaries_of_record(*design_of(censored(values), directions=True))


@pytest.mark.parametrize(("neighbours", "batch"), [(0, 1000), (8, 40)])
def test_simulated_records_are_like_records_made_by_hand(neighbours, batch, monkeypatch):
    """With the real one's gaps; and from a neighbour field, in batches."""
    monkeypatch.setattr(records, "_BATCH_CELLS", batch)
    monkeypatch.setattr(records, "_FEWEST_ROWS", batch)
    rng, count = np.random.default_rng(2), 400
    real = with_gaps(by_hand(100, rng)[2])
    design, _ = design_of(censored(real, neighbours=neighbours), directions=True)
    expected = []
    for _ in range(count):
        x = np.where(np.isnan(real), -np.inf, by_hand(100, rng)[2])[:, design.sites.order]
        top = np.argsort(-x, axis=0)[: design.scores.shape[1]].T
        expected.append(records.summaries_of_record(design, top))
    processes = jax.tree.map(lambda x: np.full(count, x, float), Process(MIXTURE, CORRELATION))
    found = records.simulate(design, processes, np.arange(count, dtype=np.uint64))
    error = np.sqrt((np.var(found, 0) + np.var(expected, 0)) / count)
    assert (np.abs(found.mean(0) - np.mean(expected, 0)) <= 4.5 * error + 1e-5).all()


def test_the_named_summaries_count_what_they_say():
    values = with_gaps(by_hand(100, np.random.default_rng(3))[2])
    kind = censored(values).kind
    extent = (kind == 2).sum(1) / (kind > 0).sum(1)
    counts = extent > 0.5, extent > 0.85, (extent > 0.25) & (extent <= 0.5), extent == 0
    np.testing.assert_allclose(summaries(values)[:4] ** 2, np.sum(counts, axis=1), rtol=1e-5)


def test_summaries_ignore_the_margins_and_the_order_of_time_and_of_ties():
    rng = np.random.default_rng(4)
    values = with_gaps(np.round(3 * np.arcsinh(by_hand(100, rng)[2])))
    changed = values[rng.permutation(100)] + rng.integers(50, size=12)
    np.testing.assert_allclose(summaries(changed), summaries(values), rtol=1e-4, atol=1e-5)


def test_scores_carry_a_prior_with_dependence_and_a_factor():
    def model(peaks):
        tau = numpyro.sample("tau", dist.Gamma(3.0, 2.0))
        rho = numpyro.sample("rho", dist.Exponential(1 / tau))
        numpyro.factor("tilt", -tau)
        htsm.observe(
            peaks, mixture=htsm.HuserWadsworth(0.5, tau), correlation=htsm.Matern(rho, 0.5)
        )

    rng = np.random.default_rng(5)
    prior = Prior(Parameters(model, (censored(by_hand(100, rng)[2]),)))
    scores = 1.5 * rng.standard_normal((40_000, 2))
    weights = special.softmax(prior.log_density(scores) + (scores**2).sum(1) / 4.5)
    drawn = prior.drawn(prior.vectors(scores))["posterior"]
    found = [weights @ x for x in (drawn["tau"], drawn["rho"], drawn["tau"] * drawn["rho"])]
    np.testing.assert_allclose(found, [1, 1, 4 / 3], rtol=0.03)  # tau is Gamma(3, 3)


def test_narrowed_rounds_still_give_the_posterior_under_the_prior():
    """A Gaussian mean with a Gaussian prior, simulated well to one side of that prior."""
    rng = np.random.default_rng(6)
    rounds = [Round(1000, np.zeros(2), np.eye(2)), Round(5000, np.r_[1.5, 0], np.diag([0.7, 1]))]
    scores = np.vstack([r.centre + rng.normal(size=(r.simulations, 2)) @ r.root for r in rounds])
    scores = scores[rounds[-1].holds(scores)]
    seen = np.column_stack(
        [scores[:, 0] + rng.normal(0, 0.5, len(scores)), rng.random(len(scores))]
    )
    with ThreadPoolExecutor(1) as pool:
        learnt = Learnt(rounds, rounds[-1], scores, seen, (0,), pool)
    draws = learnt.posterior(np.r_[1.5, 0.5], lambda x: -0.5 * (x**2).sum(1), 4000, rng)
    np.testing.assert_allclose(draws.mean(0), [1.2, 0], atol=0.07)
    np.testing.assert_allclose(draws.std(0), [0.2**0.5, 1], rtol=0.1)

    # Where the closest simulations rule out half of that, the other half is left.
    closest = np.array([[-9, 0], [9, 9]])
    draws = learnt.posterior(np.r_[1.5, 0.5], lambda x: -0.5 * (x**2).sum(1), 4000, rng, closest)
    np.testing.assert_allclose(draws.mean(0), [1.2, stats.halfnorm.mean()], atol=0.07)


def test_a_round_is_wider_than_the_posterior_and_no_wider_than_the_prior():
    draws = np.random.default_rng(7).normal([1, 0], [0.01, 1.3], (4000, 2))
    spread = np.linalg.norm(round_about(draws, 10).root, axis=1)
    assert 0.02 < spread[0] < 0.03 and spread[1] == pytest.approx(1)


@pytest.mark.parametrize(("claimed", "passes"), [(1.0, True), (0.8, False)])
def test_coverage_is_that_of_the_closed_form(claimed, passes):
    rng, count = np.random.default_rng(8), 40_000
    centres = rng.normal(size=(count, 1, 1))
    learnt = Mixtures(np.ones((count, 1)), centres, np.full((count, 1, 1, 1), claimed))
    found = checks.coverage(learnt, rng.normal(centres[:, 0]), np.zeros(1), ["a"])
    held = found["coverage"]["a"]
    assert held == pytest.approx(2 * stats.norm.cdf(1.96 * claimed) - 1, abs=0.01)
    assert (held >= found["coverage_needed"]) == passes


def test_a_misfit_is_seldom_false_and_names_its_feature():
    rng = np.random.default_rng(9)
    estimates = rng.normal(size=(3100, 2))
    seen = 9 + estimates @ rng.normal(size=(2, 30)) + 0.1 * rng.normal(size=(3100, 30))

    def words(k, change=0.0):
        found = checks.misfit(estimates[:3000], seen[:3000], estimates[k], seen[k] + change)
        return found["misfit"]

    assert sum(bool(words(k)) for k in range(3000, 3100)) <= 5
    assert words(3000, -np.eye(30)[0])[0].startswith(f"{NAMED[0][0]} rarer than")
    assert words(3000, 0.3 * (np.arange(30) >= len(NAMED)))[0].startswith("no one feature")


def test_only_a_parameter_that_neither_moved_nor_narrowed_is_at_its_prior():
    prior, same = np.random.default_rng(10).lognormal(size=(2, 2000))
    after = {"same": same, "moved": 5 * same, "narrowed": same**0.3}
    assert checks.left_at_prior(dict.fromkeys(after, prior), after) == ["same"]


@pytest.mark.study
@pytest.mark.parametrize("neighbours", [0, 8])
def test_conditional_latents_are_exchangeable_with_the_true_ones(neighbours, monkeypatch):
    """Given the true parameters, a draw relates to another draw as it does to the truth."""
    monkeypatch.setattr(latents, "_BATCH_CELLS", 7000)
    monkeypatch.setattr(latents, "_SWEPT_CELLS", 120_000)
    rng = np.random.default_rng(11)
    radial, z, x = by_hand(4000, rng)
    peaks, rows = censored(with_gaps(x), neighbours=neighbours), np.arange(1000, 2001)
    processes = [Process(MIXTURE, CORRELATION)] * 9
    draws = Draws(np.arange(9), MIXTURE, processes, None, POINTS)
    found = latents.with_latents(draws, draws.select([0]), peaks, rows, rng)
    for drawn, true in [
        (np.log(found.radial[..., 0]), np.log(radial[rows])),
        (found.field, z[rows]),
    ]:
        assert np.mean(drawn < true) == pytest.approx(0.5, abs=0.035)
        apart = np.abs(drawn[:4] - drawn[5:]).mean()
        assert np.abs(drawn - true).mean() == pytest.approx(apart, rel=0.07)
        alike = np.corrcoef([x.ravel() for x in (drawn[:4].mean(0), true, drawn[-1])])[0]
        assert alike[1] == pytest.approx(alike[2], abs=0.08) and alike[1] > 0.3
