"""Generalized extreme-value margins, against SciPy."""

import numpy as np
import pytest
from margin_networks import network, tails
from scipy import optimize, stats

import htsm

LOCATION, SCALE, SHAPE = np.array([20, 31, 45]), np.array([2, 3, 9]), np.array([-0.2, 0.05, 0.2])


def maxima(years, location=LOCATION, scale=SCALE, shape=SHAPE, seed=0):
    chances = tails(np.random.default_rng(seed), years, np.shape(scale)[-1])
    return stats.genextreme.isf(chances, -shape, location, scale)


def fitted(values, times=None, **options):
    return htsm.censor(network(values, times), margin_law="gev", **options)


def scipys(low, high):
    """The location, the scale and the shape of most likelihood, for readings or for intervals."""

    def loss(p):
        law = stats.genextreme(-p[2], p[0], p[1])
        return -np.log(
            np.where(high > low, law.cdf(high) - law.cdf(low), law.pdf(low)) + 1e-300
        ).sum()

    return optimize.minimize(loss, [*stats.gumbel_r.fit(low), 0.01], method="Nelder-Mead").x


@pytest.mark.parametrize("step", [0, 2])
def test_long_records_give_scipys_estimates(step):
    values = maxima(3000)
    values = (values / step).round() * step if step else values
    peaks = fitted(values, rounding=step)
    fit, draws = peaks.margins.estimate(), peaks.margins.draws(200)
    for site, column in enumerate(values.T):
        alone = scipys(column - step / 2, column + step / 2)
        for name, expected in zip(("location", "scale", "shape"), alone, strict=True):
            error = getattr(draws, name)[:, site].std()
            assert getattr(fit, name)[site] == pytest.approx(expected, abs=error / 2)
    below = stats.genextreme.cdf(fit.threshold, -fit.shape, fit.location, fit.scale)
    np.testing.assert_allclose(fit.prob_below, below)
    np.testing.assert_array_equal(peaks.kind == 2, values > fit.threshold)


def test_trends_in_the_location_and_the_scale_come_back():
    years = np.arange(1801, 2001)
    time, ones = (years - years.mean())[:, None], np.ones(20)
    values = maxima(200, 30 + 0.02 * time, 2 * np.exp(0.002 * time) * ones, 0.1)
    table = fitted(
        values, years, threshold_covariates=["year"], scale_covariates=["year"]
    ).margins.coefficients()
    truth = {"location per year": 0.02, "log scale per year": 0.002, "location": 30, "shape": 0.1}
    for name, value in truth.items():
        assert abs(table.estimate[name] - value) < 3 * table.se[name] < abs(value) * 1.5


def coverage(runs, years, sites, shape, step=0):
    rng, shares = np.random.default_rng(0), []
    for run in range(runs):
        truth = rng.normal(30, 3, sites), 2 * np.exp(rng.normal(0, 0.3, sites))
        truth += (rng.normal(shape, 0.04, sites),)
        values = maxima(years, *truth, seed=run)
        draws = fitted(values.round() if step else values).margins.draws(200)
        chances = 1 / np.array([2, 100])[:, None, None]
        found = stats.genextreme.isf(chances, -draws.shape, draws.location, draws.scale)
        lower, upper = np.quantile(found, [0.05, 0.95], axis=1)
        level = stats.genextreme.isf(chances[:, 0], -truth[2], *truth[:2])
        shares.append(((lower < level) & (level < upper)).mean(axis=1))
    return np.mean(shares, axis=0), stats.sem(shares)


@pytest.mark.parametrize(
    "design",
    [
        (15, 50, 12, 0.1),
        pytest.param((100, 50, 30, 0.1), marks=pytest.mark.study),
        pytest.param((100, 50, 30, -0.2, 1), marks=pytest.mark.study),
    ],
)
def test_intervals_of_the_levels_cover(design):
    share, error = coverage(*design)
    print(f"\n{design}: coverage {share.round(3)} +- {error.round(3)}")
    assert (np.abs(share - 0.9) < 3 * error).all()


def test_a_record_of_maxima_is_told_of_the_law():
    values, years = maxima(60), range(1961, 2021)
    assert any("gev" in note for note in htsm.censor(network(values, years)).margins.notes)
    assert not any("--margin-law" in note for note in fitted(values, years).margins.notes)
    assert not any("gev" in note for note in htsm.censor(network(values)).margins.notes)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"margins": "joint"}, "sitewise"), ({"threshold": 60, "prob_below": 0.9}, "prob_below")],
)
def test_options_that_contradict_the_law_are_refused(options, remedy):
    with pytest.raises(htsm.InputError, match=remedy):
        fitted(maxima(60), **options)
