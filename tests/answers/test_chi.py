import itertools
from dataclasses import replace

import numpy as np
import pytest
from known_fit import Truth, known_fit, world
from margin_networks import network
from scipy import stats

from htsm import InputError, answers
from htsm.model import measures


def test_model_chi_matches_simulation_and_the_papers_limits(fit):
    distances, levels, truth = np.array([0.05, 0.4]), np.array([0.9, 0.98]), Truth()
    found = answers.model_chi(fit, distances=distances, levels=levels, draws=2)
    line = np.column_stack([[0, *distances], np.zeros(3)])
    chances = truth.chances(line, 1_000_000, np.random.default_rng(0))
    for (site, distance), level in itertools.product(enumerate(distances, 1), levels):
        given = chances[chances[:, 0] < 1 - level, site] < 1 - level
        here = found.sel(distance=distance, level=level)
        assert here["chi"] == pytest.approx(given.mean(), abs=4 * stats.sem(given))
        joint = float(here["chi"]) * (1 - level)
        assert here["chibar"] == pytest.approx(2 * np.log(1 - level) / np.log(joint) - 1)

    # chi = (2 delta - 1) / delta * E[min(W1, W2) ** ((1 - delta) / delta)], whatever the nugget.
    z, r = np.linspace(-9, 30, 40_001), np.exp(-distances / truth.rho)[:, None]
    density = 2 * stats.norm.pdf(z) * stats.norm.sf(z * np.sqrt((1 - r) / (1 + r)))
    limit = np.trapezoid(density * stats.norm.sf(z) ** (-2 / 3), z) / 3
    np.testing.assert_allclose(found["chi_limit"], limit, atol=1e-3)
    np.testing.assert_allclose(found["eta"], 1)


def test_eta_under_asymptotic_independence(plain):
    weak = known_fit(plain, truth=Truth(tail=0.3))
    found = answers.model_chi(weak, distances=[0.05, 0.4], levels=[0.9, 0.98], draws=2)
    np.testing.assert_allclose(found["eta"], (1 + np.exp(-found["distance"] / 0.3)) / 2)
    assert not found["chi_limit"].any()


@pytest.mark.parametrize("seed", range(3))
def test_empirical_chi_counts_pairs_as_a_plain_loop_does(seed, monkeypatch):
    monkeypatch.setattr(measures, "_BLOCK", 3)
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((150, 8)) + rng.standard_normal((150, 1))
    values[rng.random(values.shape) < 0.3] = np.nan
    data, edges = network(values), [0, 0.45, 2]
    found = answers.empirical_chi(data, bins=edges, levels=0.8).squeeze("level")

    seen = ~np.isnan(values)
    above = stats.rankdata(values, axis=0, nan_policy="omit") / (seen.sum(0) + 1) > 0.8
    counts = np.zeros((2, 3))
    for i, j in itertools.permutations(range(8), 2):
        far = np.linalg.norm(data.positions[i] - data.positions[j]) > edges[1]
        both = seen[:, i] & seen[:, j]
        counts[int(far)] += both.sum(), above[both, i].sum(), (above[:, i] & above[:, j]).sum()
    pairs, one, two = counts.T
    np.testing.assert_allclose(found["chi"], two / one)
    np.testing.assert_allclose(found["chibar"], 2 * np.log(one / pairs) / np.log(two / pairs) - 1)
    assert found["pairs"].sum() == 28


def test_a_gap_is_neither_an_exceedance_nor_a_calm_day():
    data = network([[np.nan, 9], [0, 0], [5, 5]])
    found = answers.empirical_chi(data, levels=0.45).squeeze()
    assert (found["chi"], found["joint_exceedances"]) == (1, 1)


def test_the_binomial_band_is_clopper_pearson():
    values = np.random.default_rng(0).standard_normal((199, 2)) @ [[1, 1], [0, 1]]
    found = answers.empirical_chi(network(values), levels=0.9).squeeze()
    exact = stats.binomtest(int(found["joint_exceedances"]), 19).proportion_ci()
    assert (found["chi_binomial_lower"], found["chi_binomial_upper"]) == pytest.approx(exact)


def test_the_bootstrap_band_is_as_wide_as_the_estimate_varies(plain):
    table, bins = plain.network.stations, [0, 2]
    records = [world(table=table, seed=seed).network for seed in range(40)]
    found = [answers.empirical_chi(data, bins=bins, levels=0.9).squeeze() for data in records]
    spread = np.std([one["chi"] for one in found], ddof=1)
    width = np.mean([one["chi_upper"] - one["chi_lower"] for one in found])
    naive = np.mean([one["chi_binomial_upper"] - one["chi_binomial_lower"] for one in found])
    assert width / 3.92 == pytest.approx(spread, rel=3 / np.sqrt(2 * 39))
    assert naive < width / 2


def test_a_trend_that_the_margins_explain_is_not_dependence():
    rng = np.random.default_rng(0)
    trend = np.linspace(0, 1, 1500)
    data = network(rng.exponential(size=(1500, 6)) + 6 * trend[:, None], None, {"trend": trend})
    whole = replace(world(table=6, times=1500), network=data)
    fit = known_fit(whole, quantile=0.9, threshold_covariates=["trend"])
    raw, adjusted = (answers.empirical_chi(x, bins=[0, 2], levels=0.9) for x in (data, fit))
    assert adjusted["chi_lower"].item() < 0.1 < adjusted["chi_upper"].item() < raw["chi"].item()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 1.0}, "below 1"),
        ({"bins": [5, 6]}, "No pair"),
        ({"bins": [-1, 1]}, "from 0"),
        ({"interval": 95}, "probability"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises(InputError, match=message):
        answers.empirical_chi(fit, **options)
