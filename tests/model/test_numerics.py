"""The fast special functions and random numbers, against SciPy and NumPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from htsm.dependence.soft_bound import distance_from_bound, offset_from_bound
from htsm.inference import noise
from htsm.special import probit_of_logit, series_log, series_log1p


def test_probit_of_logit():
    k = np.sinh(np.linspace(-7.3, 7.3, 2001))
    exact = -np.sign(k) * special.ndtri_exp(special.log_expit(-np.abs(k)))
    z, slope = jax.jit(probit_of_logit)(k)
    np.testing.assert_allclose(z, exact, rtol=1e-8, atol=1e-8)
    log_slope = special.log_expit(k) + special.log_expit(-k) - stats.norm.logpdf(exact)
    np.testing.assert_allclose(np.log(slope), log_slope, atol=1e-7)


def test_logarithms():
    x = np.append(10 ** np.random.default_rng(0).uniform(-300, 300, 5000), np.linspace(0.5, 2, 999))
    np.testing.assert_allclose(jax.jit(series_log)(x), np.log(x), rtol=1e-15, atol=1e-17)
    np.testing.assert_allclose(jax.jit(series_log1p)(x), np.log1p(x), rtol=2e-13)
    edges = series_log(np.array([0.0, -1.0, np.inf, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.nan, np.inf, np.nan])


@pytest.mark.parametrize("steepness", [0.0, 2.0, 1e6])
def test_the_bound_inverts_and_has_the_derivatives_of_its_values(steepness):
    point, step = (
        np.array([np.linspace(-20, 6, 53), np.full(53, steepness), np.full(53, 0.7)]),
        1e-6,
    )
    offset, slope = offset_from_bound(*point)
    np.testing.assert_allclose(distance_from_bound(offset, *point[1:]), point[0], atol=1e-8)
    for index, direction in enumerate(np.eye(3)[..., None] + 0 * point):
        ahead, behind = (
            np.array(offset_from_bound(*(point + h * direction))) for h in (step, -step)
        )
        expected = (ahead - behind) / (2 * step)
        found = jax.jvp(offset_from_bound, tuple(point), tuple(direction))[1]
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
        if index == 0:
            np.testing.assert_allclose(slope, expected[0], rtol=1e-5, atol=1e-7)


def test_noise_is_normal_and_its_streams_are_independent():
    seeds = noise.split(noise.seed_from(jax.random.key(0)), 3)
    draws = np.array(
        [noise.normal(seed, (100_000,)) for seed in [*seeds[1:], *noise.split(seeds[0])]]
    )
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    correlation = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]]))
    assert np.abs(correlation - np.eye(8)).max() < 4 / np.sqrt(100_000)


def test_a_bound_is_straight_and_invertible_far_beyond_itself():
    distance, steepness, span = np.array([0.01, 0.1, 1.0, 10.0]), 3.0, 2e-4
    offset, slope = offset_from_bound(distance, steepness, span)
    np.testing.assert_allclose(np.diff(offset) / np.diff(distance), slope[1:], rtol=1e-9)
    np.testing.assert_allclose(distance_from_bound(offset, steepness, span), distance, rtol=1e-9)
