import jax
import mixture_reference as reference
import numpy as np
import numpyro.distributions as dist
import pytest
from mixture_reference import build
from scipy import integrate, optimize, special, stats
from scipy_reference import hw_isf, smooth_sf

import htsm

# One shape throughout, so that each mixture compiles once.
U = np.array([[0.3], [0.8], [0.95], [0.999], [1 - 1e-6], [1.0]])
CORRELATION = np.array([-0.4, 0.0, 0.5, 0.9, 0.999])


def assert_matches(mixture, joint, rows=slice(0, 5)):
    tail = 1 - U[rows]
    np.testing.assert_allclose(mixture.chi(U, CORRELATION)[rows], joint / tail, atol=1e-3)
    chibar = 2 * np.log(tail) / np.log(joint) - 1
    np.testing.assert_allclose(mixture.chibar(U, CORRELATION)[rows], chibar, atol=1e-3)


@pytest.mark.parametrize("tau", [0.0, 2.0, 30.0])
@pytest.mark.parametrize(
    ("family", "parameter"), [("t", 0.8), ("t", 6.0), ("hot", 0.0), ("hot", 1.0), ("laplace", 0)]
)
@pytest.mark.slow
def test_gaussian_mixtures_match_quadrature(family, parameter, tau):
    mixture = build(family, parameter, tau)
    x = np.asarray(mixture.icdf(U))[:4]
    joint = reference.joint_sf(x, CORRELATION, family, parameter, tau, size=1 - U[:4])
    assert_matches(mixture, joint, slice(0, 4))


@pytest.mark.parametrize("delta", [0.05, 0.3, 0.5, 0.7, 0.95])
@pytest.mark.slow
def test_smooth_huser_wadsworth_matches_quadrature(delta):
    """Conditions on the smaller Gaussian value, whose density is 2 phi(z) Phi(-slope z)."""

    def joint(u, correlation):
        log_x = optimize.brentq(lambda t: smooth_sf(np.exp(t), delta) - (1 - u), 0, 600)
        slope = np.sqrt((1 - correlation) / (1 + correlation))

        def integrand(z):
            log_radial_sf = min((1 - delta) / delta * (-special.log_ndtr(-z) - log_x), 0)
            return np.sqrt(2 / np.pi) * np.exp(log_radial_sf - z * z / 2) * special.ndtr(-slope * z)

        kink = min(-special.ndtri_exp(-log_x), 11)
        return integrate.quad(integrand, -9, 12, points=[0, kink], epsabs=0, epsrel=1e-7)[0]

    assert_matches(htsm.HuserWadsworth(delta), np.vectorize(joint)(U[:5], CORRELATION))


@pytest.mark.parametrize(("delta", "tau"), [(0.1, 30.0), (0.35, 3.0), (0.7, 9.0)])
def test_noisy_huser_wadsworth_matches_simulation(delta, tau):
    """Quasi-random R and Z, with the two nuggets integrated exactly."""
    points = stats.qmc.Sobol(3, seed=0).random_base2(19)
    radial, (z, other) = points[:, 0] ** (-delta / (1 - delta)), special.ndtri(points[:, 1:].T)
    x = np.array([[hw_isf(1 - u, delta, tau)] for u in U[1:3, 0]])

    def exceeds(z):
        return special.ndtr((radial / special.ndtr(-z) - x) / tau)

    first = exceeds(z)
    joint = [(first * exceeds(r * z + np.sqrt(1 - r**2) * other)).mean(axis=1) for r in CORRELATION]
    assert_matches(htsm.HuserWadsworth(delta, tau), np.transpose(joint), slice(1, 3))


def student_chi(df):
    return 2 * stats.t.sf(np.sqrt((df + 1) * (1 - CORRELATION) / (1 + CORRELATION)), df + 1)


@pytest.mark.parametrize("tau", [0.0, 5.0])
def test_limits_are_the_papers_whatever_the_nugget(tau):
    gaussian = (1 + CORRELATION) / 2
    cases = [
        (htsm.StudentTMixture(0.7, tau), student_chi(0.7), 1),
        (htsm.StudentTMixture(150.0, tau), student_chi(150), 1),
        (htsm.HuserOpitzThibaud(0.0, 2.5, tau), student_chi(2.5), 1),
        (htsm.HuserOpitzThibaud(0.5, 2.5, tau), 0, gaussian**0.2),
        (build("laplace", None, tau), 0, np.sqrt(gaussian)),
        (htsm.HuserWadsworth(0.1, tau), 0, gaussian),
        (htsm.HuserWadsworth(0.4, tau), 0, np.maximum(gaussian, 2 / 3)),
        (htsm.HuserWadsworth(0.5, tau), 0, 1),
    ]
    for mixture, chi, eta in cases:
        np.testing.assert_allclose(mixture.chi(U, CORRELATION)[-1], chi, atol=1e-7)
        np.testing.assert_allclose(mixture.eta(CORRELATION), eta, atol=1e-7)
        np.testing.assert_allclose(mixture.chibar(U, CORRELATION)[-1], 2 * eta - 1, atol=1e-7)


@pytest.mark.parametrize("delta", [0.52, 0.7, 0.95])
def test_huser_wadsworth_limit_under_dependence(delta):
    index = (1 - delta) / delta

    def moment(correlation):
        """E[min(g(Z1), g(Z2))^index], from the survival function of the minimum."""
        slope = np.sqrt((1 - correlation) / (1 + correlation))

        def integrand(v):
            z = -special.ndtri_exp(-v)
            return 2 * np.exp((index - 1) * v + special.log_ndtr(-slope * z))

        return integrate.quad(integrand, 0, 600, points=[1, 10, 100])[0]

    expected = (2 * delta - 1) / delta * np.vectorize(moment)(CORRELATION)
    found = htsm.HuserWadsworth(delta, 3.0).chi(U, CORRELATION)[-1]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_custom_power_law_is_recognised():
    class Custom(htsm.GaussianScaleMixture):
        arg_constraints = {"tau": dist.constraints.nonnegative}

        def radial(self):
            return dist.InverseGamma(3.0, 2.0)

    chi, eta = Custom(tau=1.0).broadcast(Custom.limits, CORRELATION)
    np.testing.assert_allclose(chi, student_chi(3), atol=1e-6)
    np.testing.assert_array_equal(eta, 1)


@pytest.mark.slow
def test_chi_is_differentiable():
    def chi(parameters):
        df, tau, correlation = parameters
        return htsm.StudentTMixture(df, tau).chi(np.array([0.9, 1.0]), correlation).sum()

    at, both = np.array([4.0, 1.0, 0.6]), jax.jit(jax.value_and_grad(chi))
    expected = [(both(at + h)[0] - both(at - h)[0]) / 2e-3 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(both(at)[1], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("u", "correlation", "words"),
    [(95, 0.5, "level u is 95"), (0.9, 1.5, "correlation is 1.5"), (0.9, None, "correlation is")],
)
def test_bad_arguments_are_named(u, correlation, words):
    with pytest.raises(htsm.InputError, match=words):
        htsm.HuserWadsworth(0.6).chi(u, correlation)
    with pytest.raises(htsm.InputError, match=r"Matern\(rho, nu\)\(distance\)"):
        htsm.HuserWadsworth(0.6).eta(htsm.Matern(1.0, 0.5))
