import numpy as np
import pandas as pd
import pytest
from mixture_reference import build
from scipy import special, stats

import htsm
from htsm import GeneralizedPareto, Matern

PAIR = np.array([[0.0, 0.0], [0.3, 0.4]])


def simulate(stations=PAIR, replicates=40_000, **options):
    defaults = {"mixture": htsm.HuserWadsworth(0.6, 3.0), "correlation": Matern(1.0, 0.5)}
    return htsm.simulate(stations, replicates, **(defaults | options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "parameter", "tau"),
    [("hw", 0.95, 0.0), ("hw", 0.3, 3.0), ("hot", 0.5, 0.2), ("t", 1.0, 30.0)],
)
def test_the_margin_is_an_exact_transform_of_x(family, parameter, tau):
    mixture = build(family, parameter, tau)
    x = simulate(replicates=1024, mixture=mixture).values.ravel()
    y = simulate(replicates=1024, mixture=mixture, margin=GeneralizedPareto(11, 2, 0.2))
    y, sf = y.values.ravel(), np.exp(mixture.log_sf(x))
    np.testing.assert_array_equal(y > 11, sf < 0.2)
    np.testing.assert_allclose(0.2 * stats.genpareto.sf(y, 0.2, 11, 2)[y > 11], sf[y > 11], 1e-5)
    assert (np.diff(y[np.argsort(x)]) > 0).all()


def test_pairs_have_the_models_dependence():
    z = simulate(mixture=htsm.StudentTMixture(3.0)).values
    assert stats.kstest(z[:, 1], "t", (3,)).pvalue > 1e-3
    tau = stats.kendalltau(*z.T).statistic
    assert tau == pytest.approx(2 / np.pi * np.arcsin(np.exp(-0.5)), abs=0.012)


def test_margins_vary_by_site_and_time():
    threshold = np.array([0.0, 50.0]) + np.linspace(0, 5, 40_000)[:, None]
    margin = GeneralizedPareto(threshold, np.array([1.0, 4.0]), np.array([-0.3, 0.2]))
    excess = simulate(margin=margin, prob_below=np.array([0.8, 0.95])).values - threshold
    for column, rate, scale, shape in zip(excess.T, (0.2, 0.05), (1, 4), (-0.3, 0.2), strict=True):
        assert stats.binomtest((column > 0).sum(), len(column), rate).pvalue > 1e-3
        assert stats.kstest(column[column > 0], "genpareto", (shape, 0, scale)).pvalue > 1e-3


@pytest.mark.parametrize("skew", [3.0, -1.0])
def test_skew_t(skew):
    options = {"mixture": htsm.StudentTMixture(6.0), "skew": skew}
    x = simulate(**options).values[:, 0] / np.hypot(1, skew)
    y = simulate(**options, margin=GeneralizedPareto(0, 1, 0), prob_below=0).values[:, 0]
    grid = np.linspace(-60, 60, 240_001)
    pdf = 2 * stats.t.pdf(grid, 6) * special.stdtr(7, skew * grid * np.sqrt(7 / (6 + grid**2)))
    cdf = np.interp(x, grid, (np.cumsum(pdf) - pdf / 2) * (grid[1] - grid[0]))
    assert stats.kstest(cdf, "uniform").pvalue > 1e-3
    np.testing.assert_allclose(-np.expm1(-y), cdf, atol=1e-5)


def test_stations_and_times_are_kept():
    table = pd.DataFrame({"lon": [-180, 180, 3], "lat": [5, 5, 6], "height": 1.0}, ["007", 8, "=A"])
    times = pd.date_range("2001-01-01", periods=50)
    network = simulate(table, times, mixture=htsm.HuserWadsworth(0.6))
    assert network.station_ids == ["007", "8", "=A"]
    assert network.times.equals(times)
    np.testing.assert_allclose(network.values[:, 0], network.values[:, 1], rtol=1e-4)
    pd.testing.assert_frame_equal(simulate(network, 5).stations, network.stations)


def test_the_seed_decides():
    first, again, other = (simulate(7, 5, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.values, again.values)
    assert not np.isin(first.values, other.values).any()
    assert ((first.positions > 0) & (first.positions < 1)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"stations": 0}, "no stations"),
        ({"stations": np.zeros(3)}, r"shape \(3,\)"),
        ({"stations": [[0, np.nan]]}, "s1 has no finite"),
        ({"stations": pd.DataFrame({"a": [1]})}, "no coordinates"),
        ({"replicates": 2.5}, "positive whole number"),
        ({"replicates": [1, 1]}, "repeated"),
        ({"skew": 1.0}, "cannot be skewed"),
        ({"correlation": Matern(np.ones(2), 0.5)}, "rho has shape"),
        ({"margin": GeneralizedPareto(np.zeros(3), 1, 0)}, "2 sites"),
        ({"margin": GeneralizedPareto(0, 1, 0), "prob_below": 80}, "prob_below is 80"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(htsm.InputError, match=words):
        simulate(**({"replicates": 5} | options))
