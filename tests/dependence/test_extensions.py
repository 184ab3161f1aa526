"""Reach, persistence and a delta that varies: the marginal law stays, and so do the limits."""

import extended_reference as reference
import numpy as np
import pandas as pd
import pytest
import scipy_reference
from scipy import special, stats

import htsm
from htsm.data.positions import cartesian
from htsm.data.time.steps import clock_of
from htsm.dependence.extensions import Extensions
from htsm.dependence.process import Process
from htsm.dependence.scales import LocalScale, plane

POINTS = np.array([[0.1, 0.2], [0.15, 0.25], [0.4, 0.2], [0.7, 0.6], [0.95, 0.9]])
PARTS = {"mixture": htsm.HuserWadsworth(0.6, 1.0), "correlation": htsm.Matern(0.3, 0.5)}


def joint_rates(x, later=None):
    """How often each pair of sites is in its top twentieth together."""
    above, then = (v > np.quantile(v, 0.95, axis=0) for v in (x, x if later is None else later))
    return above.T.astype(float) @ then / len(x)


def assert_alike(found, expected, count):
    assert (np.abs(found - expected) < 4 * np.sqrt(2 * expected / count)).all()


@pytest.mark.parametrize(
    ("mixture", "law"),
    [
        (htsm.HuserWadsworth(0.7), stats.pareto(3 / 7).isf),
        (htsm.StudentTMixture(3.0), lambda p: np.sqrt(3 / stats.chi2.ppf(p, 3))),
        (htsm.HuserOpitzThibaud(0.5, 2.0), lambda p: (1 - np.log(p) / 4) ** 2),
    ],
)
def test_a_depth_gives_the_quantile_of_each_mixtures_radius(mixture, law):
    chances = np.append(np.geomspace(1e-12, 0.5, 30), [0.9, 0.999])
    found = Process(mixture, PARTS["correlation"]).radius(-np.log(chances))
    np.testing.assert_allclose(found, law(chances), rtol=2e-3)


@pytest.mark.parametrize("reach", [1e-9, 0.05, 0.5, 30.0, np.inf])
def test_the_depth_is_standard_exponential_at_every_site(reach):
    scale = Extensions(reach).scale(POINTS, rng := np.random.default_rng(0))
    depths = scale.depths(rng.standard_normal((40_000, scale.size)))
    assert min(stats.kstest(column, "expon").pvalue for column in depths.T) > 1e-3


def test_the_marginal_law_is_that_of_each_sites_own_delta():
    days = pd.RangeIndex(60_000) + np.arange(60_000) // 2 * 30  # in pairs
    x = htsm.simulate(POINTS, days, **PARTS, **reference.ALL).values[1::2]
    for column, delta in zip(x.T, reference.deltas(POINTS, **reference.ALL), strict=True):
        for chance in (0.5, 0.05, 0.005):
            found = scipy_reference.hw_sf(np.quantile(column, 1 - chance), delta, 1.0)
            assert found == pytest.approx(chance, abs=4 * np.sqrt(chance / len(x)))


def test_a_t_process_keeps_its_law_and_a_margin_is_applied_site_by_site():
    options = {"correlation": PARTS["correlation"], "reach": 0.4}
    x = htsm.simulate(POINTS, 30_000, mixture=htsm.StudentTMixture(3.0), **options).values
    assert min(stats.kstest(column, stats.t(3).cdf).pvalue for column in x.T) > 1e-3
    options = {"margin": htsm.GeneralizedPareto(0.0, 1.0, 0.0), "prob_below": 0.0}
    y = htsm.simulate(POINTS, 30_000, **PARTS, **options, delta_slopes={"x": 3.0}).values
    assert min(stats.kstest(column, "expon").pvalue for column in y.T) > 1e-3


@pytest.mark.parametrize(
    "limit", [{"reach": np.inf}, {"persistence": 0.0}, {"delta_slopes": {"x": 0.0}}]
)
def test_each_limit_is_the_papers_model(limit):
    count = 60_000
    x = htsm.simulate(POINTS, count, **PARTS, **limit).values
    paper = htsm.simulate(POINTS, count, **PARTS, seed=1).values
    assert_alike(joint_rates(x), joint_rates(paper), count)
    assert_alike(joint_rates(x[:-1], x[1:]), np.array(0.05**2), count)
    assert stats.ks_2samp(x.min(axis=1), paper.min(axis=1)).pvalue > 1e-3


def test_pairs_in_space_and_time_are_those_of_the_whole_lattice():
    count = 40_000
    first, second = reference.simulate(POINTS, 2, count, np.random.default_rng(1), **reference.ALL)[
        2
    ]
    days = pd.Index((np.arange(count)[:, None] * 50 + [0, 1, 2]).ravel())
    x = htsm.simulate(POINTS, days, **PARTS, **reference.ALL).values
    assert_alike(joint_rates(x[::3]), joint_rates(first), count)
    assert_alike(joint_rates(x[::3], x[1::3]), joint_rates(first, second), count)


def test_no_knot_shows_and_sites_two_reaches_apart_share_none():
    """Like pairs anywhere along one cell of the lattice, and in any direction."""
    starts = np.column_stack([np.linspace(0, 2 / 3, 8), np.linspace(0, 0.3, 8)])
    turns = np.linspace(0, np.pi / 2, 8)
    points = np.vstack([starts, starts + 0.5 * np.column_stack([np.cos(turns), np.sin(turns)])])
    scale = LocalScale(np.vstack([points, [[0, 2.01]]]), 1.0)
    depths = scale.depths(np.random.default_rng(2).standard_normal((60_000, scale.size)))
    alike = np.corrcoef(depths.T)
    assert np.ptp(np.diag(alike, 8)[:8]) < 0.03 and abs(alike[0, -1]) < 0.015


def test_pinning_a_site_at_a_random_depth_leaves_the_law_alone():
    rng, scale, count = np.random.default_rng(3), LocalScale(POINTS, 0.5), 60_000
    normals, depth = rng.standard_normal((count, scale.size)), rng.exponential(size=count)
    depth[0], site = 60, rng.integers(len(POINTS), size=count)
    pinned = scale.pinned(normals, site, depth)
    np.testing.assert_allclose(scale.depths(pinned)[np.arange(count), site], depth, 1e-3, 1e-6)
    assert np.abs(pinned.mean(0)).max() < 0.02
    assert np.abs(np.cov(pinned.T) - np.eye(scale.size)).max() < 0.025


def test_persistence_follows_the_dates():
    days = pd.to_datetime(["2001-08-29", "2001-08-30", "2001-08-31", "2001-09-03", "2002-06-01"])
    network = htsm.simulate(2, days, **PARTS)
    clock = clock_of(days, network.timeline)
    normals = np.random.default_rng(4).standard_normal((5, 50_000))
    found = np.cov(Extensions(persistence=0.8).in_time(normals, clock))
    elapsed = (days - days[0]).days.to_numpy()
    np.testing.assert_allclose(found, 0.8 ** np.abs(elapsed - elapsed[:, None]), atol=0.02)
    months = htsm.simulate(2, pd.date_range("2001-01-01", periods=14, freq="MS"), **PARTS)
    np.testing.assert_array_equal(clock_of(months.times, months.timeline), np.arange(14))


def test_the_lattices_plane_keeps_areas_and_does_not_fold_the_globe():
    positions = np.array([[0, 0], [30, 0], [150, 0]], float)
    found = plane(cartesian(positions, True, positions[:1]))
    np.testing.assert_allclose(found[:, 0], 2 * 6371 * special.sindg([0, 15, 75]), 1e-3, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reach": 0}, "The reach is 0. Give one positive"),
        ({"reach": True}, "The reach is True"),
        ({"reach": [1.0, 2.0]}, "has shape"),
        ({"persistence": -0.1}, "from 0 to 1"),
        ({"delta_slopes": 0.5}, "a slope for each covariate"),
        ({"delta_slopes": {"height": 1.0}}, "cannot follow 'height'.*x, y"),
        ({"delta_slopes": {"x": np.nan}}, "slope on x is nan"),
        ({"delta_slopes": {"x": 1.0}, "mixture": htsm.StudentTMixture(3.0)}, "has no delta"),
        ({"persistence": 0.5, "replicates": pd.Index(["a", "b"])}, "do not say how far"),
        ({"persistence": 0.5, "replicates": pd.Index([2, 1])}, "1 is out of order"),
    ],
)
def test_bad_parts_are_refused(options, message):
    with pytest.raises(htsm.InputError, match=message):
        htsm.simulate(POINTS, **{"replicates": 5} | PARTS | options)
