"""Weighted means, areal reduction, and the attribution of an event."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_fit import SHAPE, THRESHOLD, Truth, known_fit, level, readings, world
from scipy import stats

from htsm import HtsmWarning, InputError, answers

PERIODS, PER_YEAR = np.array([5, 50]), 10
SIZES = {"per_year": PER_YEAR, "draws": 4}


def levels_of_mean(truth, points, weights, count=100_000):
    means = readings(truth.chances(points, count, np.random.default_rng(0))) @ weights
    return np.quantile(means / np.sum(weights), 1 - 1 / (PERIODS * PER_YEAR))


def test_a_weighted_mean_matches_plain_simulation(plain, fit):
    found = answers.regional_mean(fit, PERIODS, weights={"S03": 6, "S00": 1, "S07": 2}, **SIZES)
    expected = levels_of_mean(plain.truth, plain.coordinates[[3, 0, 7]], [6, 1, 2])
    np.testing.assert_allclose(found["return_level"], expected, rtol=0.02)
    assert found["observed"][0] == pytest.approx(
        (plain.network.values[:, [3, 0, 7]] @ [6, 1, 2]).max() / 9
    )
    for weights, cause in (
        ({"S00": -1}, "weight of S00"),
        ({"X": 1}, "no station"),
        ([1], "by station"),
    ):
        with pytest.raises(InputError, match=cause):
            answers.regional_mean(fit, weights=weights)


def test_an_outlines_mean_weighs_cells_by_area(plain, fit):
    corners = [[0.1, 0.1], [0.9, 0.1], [0.1, 0.8], [0.1, 0.1]]
    grid = answers.grid(fit, 0.25, outline={"type": "Polygon", "coordinates": [corners]})
    cells = grid["area"].to_dataframe().reset_index().query("area > 0")
    found = answers.regional_mean(fit, PERIODS, grid=grid, **SIZES)
    expected = levels_of_mean(plain.truth, cells[["x", "y"]].to_numpy(), cells["area"].to_numpy())
    np.testing.assert_allclose(found["return_level"], expected, rtol=0.02)


@pytest.mark.slow
def test_reduction_factors_match_simulation_on_a_fine_lattice(plain, fit):
    areas = [1e-6, 0.05, 0.5]
    found = answers.areal_reduction(fit, areas, PERIODS, centre=(0.5, 0.5), fields=20_000, **SIZES)
    lattice = np.mgrid[-1:1:10j, -1:1:10j].reshape(2, -1).T * 0.9
    disc = lattice[np.hypot(*lattice.T) < 1]
    for area in areas:
        expected = levels_of_mean(
            plain.truth, disc * np.sqrt(area / np.pi), np.ones(len(disc)), 50_000
        )
        np.testing.assert_allclose(found.loc[area, "return_level"], expected, rtol=0.03)
    points = np.tile(level(1 / (PERIODS * PER_YEAR)), 3)
    np.testing.assert_allclose(found["factor"], found["return_level"] / points)


def test_attribution_at_a_station_is_the_closed_form(warming):
    fit, scale = warming
    found = answers.attribution(fit, sites="S00", level=22, at=2015.5, versus=1995.5, draws=4)
    now, then = (0.1 * stats.genpareto.sf(22, SHAPE, THRESHOLD, scale(y)) for y in (2015.5, 1995.5))
    earlier = level(now, scale=scale(1995.5))
    expected = [1 / now / 12, 1 / then / 12, now / then, 22 - earlier, 100 * (22 / earlier - 1)]
    np.testing.assert_allclose(found["estimate"][:5], expected, rtol=1e-3)


def test_attribution_of_an_observed_mean_matches_plain_simulation(warming):
    (fit, scale), sites = warming, ["S00", "S01", "S02"]
    means = pd.Series(fit.network.values[:, :3].mean(axis=1), fit.network.times)["2010":]
    day = means.nlargest(2).index[-1]
    found = answers.attribution(fit, day, sites, versus=1992.0 + 0.5, fields=40_000, draws=4)
    chances = Truth().chances(fit.network.positions[:3], 400_000, np.random.default_rng(0))
    now, then = (
        readings(chances, scale=scale(y)).mean(axis=1)
        for y in (day.year + (day.month - 1) / 12, 1992.5)
    )
    p, q, estimate = np.mean(now > means[day]), np.mean(then > means[day]), found["estimate"]
    assert found.attrs["level"] == pytest.approx(means[day])
    assert estimate["return_period"] == pytest.approx(1 / p / 12, rel=0.08)
    assert estimate["probability_ratio"] == pytest.approx(p / q, rel=0.08)
    assert estimate["intensity_change"] == pytest.approx(
        means[day] - np.quantile(then, 1 - p), rel=0.05
    )


@pytest.mark.filterwarnings("ignore:The dependence model has pulled")
def test_attribution_warns_outside_the_record_and_of_a_trend_that_it_lacks(warming):
    options = {"level": 15, "at": 2015, "draws": 2, "fields": 400}
    with pytest.warns(HtsmWarning, match="year = 1988.* is outside the record"):
        answers.attribution(warming[0], sites="S00", versus=1988, **options)
    times = pd.date_range("1991-01-01", periods=1500, freq="W")
    whole = world(times=times)
    rising = replace(whole.network, values=whole.network.values + np.linspace(-1, 1, 1500)[:, None])
    with pytest.warns(HtsmWarning, match="as common in the record's last third"):
        answers.attribution(known_fit(whole, rising, slope=0.001), versus=1995, **options)


def test_attribution_needs_a_trend_and_one_event(fit, warming):
    with pytest.raises(InputError, match="do not change in time"):
        answers.attribution(fit, "2001-02-01", "S00", versus=1990)
    with pytest.raises(InputError, match="no replicate at"):
        answers.attribution(warming[0], "1950-01-01", "S00", versus=1995)


def test_a_count_in_the_record_does_not_depend_on_the_draws(plain):
    fit = known_fit(plain, quantile=0.9)
    counts = [
        answers.joint_risk(fit, period=0.1, draws=n, fields=30)["observed"] for n in (1, 3, 9)
    ]
    assert counts[0].sum() > 20 and counts[0].equals(counts[1]) and counts[0].equals(counts[2])
