"""A record against records simulated from its fit."""

from dataclasses import replace

import numpy as np
import pytest
from known_fit import Truth, known_fit, world
from scipy import stats

from htsm.results import predictive
from htsm.results.fit import draws_of


def with_gaps(whole, seed=0):
    rng, values = np.random.default_rng(seed), whole.network.values
    late = np.arange(len(values))[:, None] < rng.uniform(-100, 150, values.shape[1])
    return replace(whole.network, values=np.where(late, np.nan, values.round()))


def test_the_records_own_measures_are_plain_counts():
    whole = world(table=20)
    fit = known_fit(whole, with_gaps(whole), quantile=0.9)
    table = predictive.compare_records(fit.peaks, draws_of(fit, 2)).table
    above, seen = fit.peaks.kind == 2, fit.peaks.kind > 0
    near = np.linalg.norm(whole.coordinates[:, None] - whole.coordinates, axis=2)
    first, second = np.nonzero((near > 0) & (near <= table["longest"][0]))
    both, one = (np.sum(above[:, first] & other[:, second]) for other in (above, seen))
    assert table["observed"][0] == pytest.approx(both / one)
    half = (above.sum(axis=1) >= seen.sum(axis=1) / 2).sum()
    assert table.query("share == 'half'")["observed"].iloc[0] == half


@pytest.mark.study
def test_the_true_model_fails_the_whole_check_as_seldom_as_it_should():
    failed = []
    for seed in range(100):
        whole = world(table=12, times=300, seed=seed)
        fit = known_fit(whole, with_gaps(whole, seed), quantile=0.9)
        failed.append(predictive.compare_records(fit.peaks, draws_of(fit, 2), seed).missed.any())
    print(sum(failed))
    assert sum(failed) <= stats.binom.ppf(0.995, len(failed), 1 - predictive.RANGE)


@pytest.mark.parametrize(("true", "fitted", "word"), [(0.7, 0.3, "more"), (0.3, 0.7, "less")])
def test_the_printed_fit_says_what_a_wrong_model_misses(true, fitted, word):
    fit = known_fit(
        world(Truth(tail=true), 20), truth=Truth(tail=fitted), checked=True, quantile=0.9
    )
    assert any(s.startswith("Stations") and f"together {word} often" in s for s in fit.checks)
    assert any("half of the stations" in s and f"{word} often" in s for s in fit.checks)
    assert all(f"Check: {s}" in repr(fit) and s[:8] in fit._repr_html_() for s in fit.checks)


def test_a_fit_that_has_not_converged_is_not_judged():
    assert known_fit(world(), converged=False, checked=True).checks == ()
