import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy_reference as reference
from scipy import stats

from htsm import HuserWadsworth

LEVELS = np.array([0.5, 0.7, 0.9, 0.98, 0.995, 0.999, 1 - 1e-4, 1 - 1e-6, 1 - 1e-9])
CORNERS = [(d, t) for d in (0.05, 0.3, 0.5, 0.7, 0.95) for t in (0, 0.01, 1, 3, 30)]
RANDOM = np.random.default_rng(0).uniform((0.05, 0), (0.95, 30), (8, 2)).tolist()


@pytest.mark.parametrize(("delta", "tau"), CORNERS + RANDOM)
def test_upper_half_matches_quadrature(delta, tau):
    mixture = HuserWadsworth(delta, tau)
    x = np.asarray(mixture.icdf(LEVELS))
    sf = np.array([reference.hw_sf(value, delta, tau) for value in x])
    pdf = np.array([reference.hw_pdf(value, delta, tau) for value in x])
    np.testing.assert_allclose(sf, 1 - LEVELS, rtol=1e-5)
    np.testing.assert_allclose(np.exp(mixture.log_sf(x)), sf, rtol=1e-5)
    np.testing.assert_allclose(np.exp(mixture.log_prob(x)), pdf, rtol=1e-5)


@pytest.mark.parametrize(("delta", "tau"), CORNERS)
def test_lower_half_matches_quadrature(delta, tau):
    mixture = HuserWadsworth(delta, tau)
    levels = np.array([1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.3, 0.45])
    x = np.asarray(mixture.icdf(levels))
    np.testing.assert_allclose([reference.hw_cdf(v, delta, tau) for v in x], levels, rtol=1e-5)
    np.testing.assert_allclose(mixture.cdf(x), levels, rtol=1e-5)
    pdf = [reference.hw_pdf(value, delta, tau) for value in x]
    np.testing.assert_allclose(np.exp(mixture.log_prob(x)), pdf, rtol=1e-5)


def test_density_far_below_the_kink():
    mixture = HuserWadsworth(0.4, 1.0)
    assert mixture.log_prob(-30.0) == pytest.approx(np.log(reference.hw_pdf(-30, 0.4, 1)), abs=1e-5)
    assert jax.grad(mixture.log_prob)(-1e3) == pytest.approx(1001, rel=1e-4)


def test_edges():
    smooth = HuserWadsworth(0.4, 0.0)
    np.testing.assert_array_equal(smooth.cdf(np.array([-np.inf, 0.5, 1, np.inf])), [0, 0, 0, 1])
    assert smooth.log_prob(0.5) == -np.inf
    np.testing.assert_array_equal(smooth.icdf(np.array([0, 1, 2.0])), [1, np.inf, np.nan])


@pytest.mark.parametrize("delta", [0.2, 0.5, 0.8])
@pytest.mark.slow
def test_gradients_match_differences_of_the_reference(delta):
    def ours(p):
        mixture = HuserWadsworth(*p)
        return jnp.array([mixture.log_sf(20.0), mixture.log_prob(20.0), mixture.icdf(0.95)])

    def theirs(p):
        logs = np.log([reference.hw_sf(20, *p), reference.hw_pdf(20, *p)])
        return np.append(logs, reference.hw_isf(0.05, *p))

    at = np.array([delta, 3.0])
    expected = np.array([(theirs(at + h) - theirs(at - h)) / 2e-4 for h in 1e-4 * np.eye(2)]).T
    np.testing.assert_allclose(jax.jacrev(ours)(at), expected, rtol=1e-4, atol=1e-5)


def test_samples_follow_the_distribution_function():
    mixture = HuserWadsworth(np.array([0.3, 0.7]), 2.0)
    draws = mixture.sample(jax.random.key(0), (4000,))
    assert draws.shape == (4000, 2)
    assert stats.kstest(np.ravel(mixture.cdf(draws)), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_broadcasts_and_maps():
    deltas, taus = np.array([[0.3], [0.6]]), np.array([0.0, 1.0, 5.0])
    together = HuserWadsworth(deltas, taus).icdf(0.9)
    mapped = jax.vmap(lambda d: HuserWadsworth(d, taus).icdf(0.9))(deltas[:, 0])
    np.testing.assert_allclose(together, mapped)
    assert together[1, 2] == pytest.approx(reference.hw_isf(0.1, 0.6, 5.0), rel=1e-6)
    passed = jax.jit(lambda mixture: mixture.cdf(together))(HuserWadsworth(deltas, taus))
    np.testing.assert_allclose(passed, 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(("delta", "tau"), [c for c in CORNERS if c[1]] + RANDOM)
def test_sampler_table_holds_its_tolerance(delta, tau):
    mixture = HuserWadsworth(delta, tau)
    log_sf = np.linspace(np.log(0.5), np.log(1e-9), 300)
    x, log_slope = jax.jit(lambda m: m.sampler_table().upper_quantile(log_sf))(mixture)
    np.testing.assert_allclose(mixture.log_sf(x), log_sf, atol=2e-4)
    np.testing.assert_allclose(log_slope, log_sf - mixture.log_prob(x), atol=3e-3)


def test_sampler_table_goes_on_as_the_power_law():
    x, _ = HuserWadsworth(0.3, 3.0).sampler_table().upper_quantile(jnp.array(-300.0))
    assert np.log(reference.smooth_sf(float(x), 0.3)) == pytest.approx(-300, abs=1e-6)
