from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_fit import known_fit, stations, world

import htsm
from htsm import InputError, answers
from htsm.data.network import Network


def network(values, times):
    return Network(values, times, stations(values.shape[1], np.random.default_rng(0)))


def test_a_storm_that_crosses_the_network_is_one_replicate():
    values = np.random.default_rng(0).uniform(size=(60, 3))
    values[[20, 21, 22], [0, 1, 2]], values[21, [0, 2]], values[40] = (7, 9, 8), 3, 5
    found = network(values, pd.date_range("2001-01-01", periods=60)).decluster(3)
    peaks = pd.DataFrame(found.values, found.times)
    assert peaks.loc["2001-01-22"].tolist() == [7, 9, 8]
    assert peaks.loc["2001-02-10"].tolist() == [5, 5, 5] and (found.values > 1).sum() == 6


@pytest.mark.parametrize("seed", range(5))
def test_storms_are_apart_keep_every_maximum_and_add_up_to_the_years(seed):
    rng, days = np.random.default_rng(seed), pd.date_range("2001-01-01", "2008-12-31")
    winters = days[days.month.isin([1, 2, 3]) & (days.year != 2004)]
    values, apart = np.round(rng.exponential(size=(len(winters), 4)), 1), int(rng.integers(1, 6))
    found = network(values, winters).decluster(apart)
    assert np.diff(found.times).min() > np.timedelta64(apart, "D")
    by_year = (
        pd.DataFrame(x, t).groupby(t.year).max()
        for x, t in ((values, winters), (found.values, found.times))
    )
    pd.testing.assert_frame_equal(*by_year)
    assert found.storms_per_year == pytest.approx(len(found.times) / 7, rel=0.015)


def test_a_station_that_missed_a_storm_has_no_peak_in_it():
    values = np.random.default_rng(0).uniform(size=(40, 3))
    values[20], values[19:21, 0] = 5, np.nan
    found = network(values, pd.date_range("2001-01-01", periods=40)).decluster(2)
    assert np.isnan(found.values[found.values[:, 1] == 5, 0]).all()
    assert "has no value in it" in found.notes[-1]


def test_a_saved_fit_counts_years_in_storms(tmp_path):
    whole = world(times=730)
    storms = whole.network.decluster(2)
    short = replace(
        whole, field=whole.field[: len(storms.times)], radial=whole.radial[: len(storms.times)]
    )
    known_fit(short, storms).save(tmp_path / "fit.nc")
    found = answers.return_levels(htsm.load(tmp_path / "fit.nc"), 10, draws=2)
    assert found.attrs["per_year"] == pytest.approx(len(storms.times) / 2, rel=0.005)


def test_what_cannot_be_declustered_is_refused():
    daily = network(np.ones((50, 2)).cumsum(axis=0) % 7, pd.date_range("2001-01-01", periods=50))
    monthly = replace(daily, times=pd.date_range("2001-01-01", periods=50, freq="MS"))
    for action, cause in (
        (lambda: daily.decluster(0), "whole number"),
        (lambda: daily.decluster(1.5), "whole number"),
        (lambda: monthly.decluster(3), "cannot be told apart"),
        (lambda: replace(daily, times=pd.RangeIndex(50)).decluster(3), "dates"),
        (lambda: daily.decluster(2).block_maxima(10), "before declustering"),
        (lambda: daily.decluster(2).season(1, 2), "before declustering"),
    ):
        with pytest.raises(InputError, match=cause):
            action()
