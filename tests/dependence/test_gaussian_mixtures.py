import jax
import jax.numpy as jnp
import mixture_reference as reference
import numpy as np
import numpyro.distributions as dist
import pytest
from mixture_reference import build
from scipy import stats

import htsm

LEVELS = np.array([1e-6, 0.2, 0.5, 0.7, 0.9, 0.98, 0.999, 1 - 1e-5, 1 - 1e-7, 1 - 1e-9])
PARAMETERS = {"t": (0.7, 3.0, 6.0, 200.0), "hot": (0.0, 0.2, 1.0, 10.0), "laplace": (None,)}
CORNERS = [(f, p, tau) for f, ps in PARAMETERS.items() for p in ps for tau in (0.0, 1.0, 30.0)]
_rng = np.random.default_rng(0)
RANDOM = [("t", 0.7 * 280 ** _rng.random(), 30 * _rng.random() ** 2) for _ in range(4)]
RANDOM += [("hot", 10 * _rng.random() ** 3, 30 * _rng.random() ** 2) for _ in range(4)]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "parameter", "tau"), CORNERS + RANDOM)
def test_matches_quadrature(family, parameter, tau):
    mixture = build(family, parameter, tau)
    x = np.asarray(mixture.icdf(LEVELS))
    ours = np.exp([mixture.log_sf(x), mixture.log_prob(x)])
    sf, pdf = reference.sf_and_pdf(x, family, parameter, tau, size=ours)
    np.testing.assert_allclose(sf, 1 - LEVELS, rtol=1e-5)
    np.testing.assert_allclose(1 - sf[:2], LEVELS[:2], rtol=1e-5)
    np.testing.assert_allclose(ours, [sf, pdf], rtol=1e-5)


@pytest.mark.parametrize("df", [0.05, 0.7, 4.0, 200.0, 1e6])
def test_without_a_nugget_it_is_students_t(df):
    x = np.array([-np.inf, -30, -1, 0, 0.1, 1, 5, 10, 30, np.inf])
    mixture = htsm.StudentTMixture(df)
    np.testing.assert_allclose(mixture.log_sf(x), stats.t.logsf(x, df), atol=1e-8)
    np.testing.assert_allclose(mixture.log_prob(x), stats.t.logpdf(x, df), atol=1e-8)


def test_without_a_nugget_it_is_laplace():
    x = np.array([-600, -30, -1, 0, 1e-3, 0.1, 1, 5, 30, 600])
    mixture = build("laplace", None, 0.0)
    np.testing.assert_allclose(mixture.log_sf(x), stats.laplace.logsf(x), atol=1e-7)
    np.testing.assert_allclose(mixture.log_prob(x), stats.laplace.logpdf(x), atol=1e-7)
    levels = np.geomspace(1e-200, 0.5, 10)
    np.testing.assert_allclose(mixture.icdf(levels), stats.laplace.ppf(levels), atol=1e-7)


@pytest.mark.parametrize(("family", "parameters"), [("hot", (0.0, 0.7)), ("t", (1.0, 9.0))])
@pytest.mark.slow
def test_gradients_match_differences_of_the_reference(family, parameters):
    def ours(p):
        mixture = build(family, *p)
        return jnp.array([mixture.log_sf(9.0), mixture.log_prob(9.0), mixture.icdf(0.95)])

    jacobian = jax.jit(lambda p: (jax.jacrev(ours)(p), ours(p)))
    for parameter in parameters:
        at = np.array([parameter, 2.0])
        found, values = jacobian(at)
        x = np.array([9.0, values[2]])
        sf, pdf = centre = reference.sf_and_pdf(x, family, *at)
        for axis, h in enumerate(1e-4 * np.eye(2)):
            near, far = (reference.sf_and_pdf(x, family, *(at + k * h)) for k in (1, 2))
            d_sf, d_pdf = (4 * near - far - 3 * centre) / 2e-4  # one-sided, for beta = 0
            expected = [d_sf[0] / sf[0], d_pdf[0] / pdf[0], d_sf[1] / pdf[1]]
            np.testing.assert_allclose(found[:, axis], expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "mixture",
    [
        lambda: htsm.StudentTMixture(np.array([0.8, 7.0]), 1.0),
        lambda: htsm.HuserOpitzThibaud(np.array([0.0, 2.0]), np.array([2.5, 0.4]), 0.3),
        lambda: build("laplace", None, np.array([0.0, 2.0])),
    ],
)
def test_samples_follow_the_distribution_function(mixture):
    draws = mixture().sample(jax.random.key(0), (3000,))
    assert draws.shape == (3000, 2)
    assert stats.kstest(np.ravel(mixture().cdf(draws)), "uniform").pvalue > 1e-3


LOG_SF = np.linspace(np.log(0.5), np.log(1e-9), 200)
DEEP = np.linspace(np.log(0.5), np.log(1e-40), 2000)


@jax.jit
def _table(mixture):
    def quantiles(mixture):
        x, log_slope = mixture.sampler_table().upper_quantile(np.concatenate([LOG_SF, DEEP]))
        return jnp.sum(jnp.arcsinh(x) + log_slope), (x, log_slope)

    (total, (x, log_slope)), gradient = jax.value_and_grad(quantiles, has_aux=True)(mixture)
    return total, gradient.parameters, x[:200], log_slope[:200], x[200:]


@pytest.mark.parametrize(("family", "parameter", "tau"), CORNERS + RANDOM)
@pytest.mark.slow
def test_sampler_table_holds_its_tolerance(family, parameter, tau):
    mixture = build(family, parameter, tau)
    _, _, x, log_slope, _ = _table(mixture)
    np.testing.assert_allclose(mixture.log_sf(x), LOG_SF, atol=2.5e-4)
    np.testing.assert_allclose(log_slope, LOG_SF - mixture.log_prob(x), atol=3e-3)


@pytest.mark.parametrize(("family", "low", "high"), [("t", 0.3, 1e6), ("hot", 1e-6, 1e5)])
def test_sampler_table_is_sane_far_from_the_usual(family, low, high):
    rng = np.random.default_rng(1)
    for parameter, tau in np.exp(rng.uniform(np.log([low, 1e-3]), np.log([high, 100]), (100, 2))):
        _, gradient, _, _, deep = _table(build(family, parameter, tau))
        assert np.isfinite(list(gradient.values())).all(), (parameter, tau)
        assert (np.diff(deep) > 0).all(), (parameter, tau)


@pytest.mark.parametrize(("family", "parameter"), [("t", 2.5), ("t", 20.0), ("hot", 0.5)])
def test_sampler_table_has_the_gradient_of_its_values(family, parameter):
    gradient = _table(build(family, parameter, 2.0))[1]
    for name, h in zip(("df" if family == "t" else "beta", "tau"), 1e-3 * np.eye(2), strict=True):
        up, down = (_table(build(family, *([parameter, 2.0] + k * h)))[0] for k in (1, -1))
        np.testing.assert_allclose(gradient[name], (up - down) / 2e-3, rtol=0.02)


def test_a_bounded_radius_is_refused():
    class Bounded(htsm.GaussianScaleMixture):
        arg_constraints = {"tau": dist.constraints.nonnegative}

        def radial(self):
            return dist.Uniform(1.0, 2.0)

    with pytest.raises(htsm.InputError, match=r"Return one on \(0, inf\)"):
        Bounded(tau=1.0).log_prob(0.3)
