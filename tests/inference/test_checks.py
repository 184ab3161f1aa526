"""The size of a model's miss of a record's regional extremes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_fit import Truth, known_fit, world
from scipy import stats

from htsm.model import measures
from htsm.model.measures import RegionalCounts
from htsm.model.regions import Regions
from htsm.results import predictive
from htsm.results.fit import draws_of


def with_gaps(whole, seed=0):
    """And ties."""
    rng, values = np.random.default_rng(seed), whole.network.values
    late = np.arange(len(values))[:, None] < rng.uniform(-0.25, 0.4, values.shape[1]) * len(values)
    return replace(whole.network, values=np.where(late, np.nan, values.round()))


def compared(fit):
    return predictive.compare_records(fit.peaks, draws_of(fit, 2))


def test_the_records_own_counts_are_plain_ones_at_the_levels_that_were_fitted():
    whole = world(table=20, times=600)
    fit = known_fit(whole, with_gaps(whole), quantile=0.95)
    table = compared(fit).table
    assert table["chance"].max() < 0.07 and table["chance"].min() == 0.01
    above, seen = fit.peaks.kind == 2, fit.peaks.kind > 0
    first = table.query("kind == 'whole' and share == 0.25").iloc[0]
    values = np.where(above, fit.network.values, np.where(seen, -1.0, np.nan))
    for site in range(20):  # the cut between distinct readings that is nearest to that chance
        own = values[seen[:, site], site]
        cut = min(set(own), key=lambda x: (abs((own > x).sum() - first["chance"] * len(own)), -x))
        above[:, site] = values[:, site] > cut
    assert first["observed"] == (above.sum(axis=1) >= np.maximum(seen.sum(axis=1) / 4, 2)).sum()


@pytest.mark.parametrize("cells", [10**6, 30_000])
def test_independent_stations_have_binomial_counts_however_the_record_is_cut(cells, monkeypatch):
    monkeypatch.setattr(measures, "_RECORD_CELLS", cells)
    rng = np.random.default_rng(0)
    regions = Regions(rng.random((20, 2)), rng, each=2)
    record = RegionalCounts(rng.random((20, 3000)), np.arange(3000) // 100, regions, [0.1])
    assert record.length == min(3000, cells // 30)
    own = (regions.kind == "whole") & (regions.share == 0.25)
    found = [record.like(rng.random((record.length, 20)))[0, own] for _ in range(40)]
    error = np.std(found) / np.sqrt(len(found))
    assert np.mean(found) == pytest.approx(3000 * stats.binom.sf(4, 20, 0.1), abs=4 * error)


def test_resampled_years_give_the_error_of_a_ranked_count_with_spells():
    rng = np.random.default_rng(0)
    regions, counts, errors = Regions(rng.random((8, 2)), rng, each=1), [], []
    for _ in range(60):  # each reading lasts five days
        values = np.repeat(rng.normal(size=(8, 400)) + rng.normal(size=400), 5, axis=1)
        record = RegionalCounts(values, np.arange(2000) // 100, regions, [0.1])
        counts.append(record.observed[0, -1])
        errors.append(record.resampled(rng)[:, 0, -1].std())
    # The deviation of 60 counts is itself good to 9%.
    assert np.mean(errors) == pytest.approx(np.std(counts), rel=0.3)


@pytest.mark.study
@pytest.mark.parametrize(("sites", "times"), [(12, 60), (60, 90), (12, 300), (30, 4000)])
def test_the_true_model_is_seldom_unreliable_or_widened(sites, times):
    rows = []
    for seed in range(100 if times < 1000 else 40):
        whole = world(Truth(tail=(0.3, 0.6)[seed % 2]), sites, times, seed)
        found = compared(known_fit(whole, with_gaps(whole, seed), quantile=0.9))
        spread = found.spread(whole.coordinates[:5], np.array([0.6]), 1e-4)[0]
        rows.append([bool(found.misses()), bool(found.findings()), len(found.worst) > 0, spread])
    shares = pd.DataFrame(rows, columns=["unreliable", "told", "named", "spread"]).mean()
    print(sites, times, shares.to_dict())
    assert shares["unreliable"] <= 0.02 and shares["named"] <= 0.05 and shares["spread"] < 0.05


@pytest.mark.parametrize(("true", "fitted", "word"), [(0.7, 0.2, "low"), (0.2, 0.7, "high")])
def test_the_printed_fit_says_what_a_wrong_model_misses(true, fitted, word):
    whole = world(Truth(tail=true, rho=0.1), 20, 800)
    fit = known_fit(whole, truth=Truth(tail=fitted, rho=0.1), checked=True, quantile=0.9)
    assert not fit.reliable and f"too {word}" in fit.verdict
    assert any(s.startswith("Chances for the whole region") for s in fit.checks)
    assert all(f"Check: {s}" in repr(fit) and s[:8] in fit._repr_html_() for s in fit.checks)


def test_two_independent_halves_are_caught():
    whole = world(Truth(tail=0.7), 20, 800)
    values, east = whole.network.values.copy(), whole.coordinates[:, 0] > 0.5
    values[:, east] = np.roll(values[:, east], 100, axis=0)
    found = compared(known_fit(whole, replace(whole.network, values=values), quantile=0.9))
    assert "too high" in found.misses()[0]


def test_a_station_that_is_a_day_off_is_named_and_a_small_miss_passes():
    whole = world(Truth(tail=0.6), 30, 3000)
    values = whole.network.values.copy()
    values[:, 7] = np.roll(values[:, 7], 1)
    found = compared(known_fit(whole, replace(whole.network, values=values), quantile=0.9))
    assert found.worst["station"][0] == "S07" and not found.misses()
    assert "S07" in found.stations(["S07"])[0] and not found.stations(["no other"])


def test_a_fit_that_has_not_converged_is_not_judged():
    assert known_fit(world(), converged=False, checked=True).checks == ()
