"""A new link needs only g and its inverse. Hamiltonian moves then follow `jax.grad`."""

import jax
import jax.numpy as jnp
import joint_distribution as geweke
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints
from scipy import special, stats

import htsm
from htsm.dependence.links import Link
from htsm.dependence.mixtures.mixture import ScaleMixture
from htsm.dependence.mixtures.quantile_table import QuantileTable, Tails
from htsm.inference.mcmc.kernels import DEFAULT
from htsm.model.coordinates.anchored import Frame, Latents, replicate_log_density
from htsm.model.coordinates.cells import Layout
from htsm.special import log_normal_cdf, log_normal_pdf, namespace

NODES, WEIGHTS = special.roots_hermitenorm(24)


class Sinh(Link):
    def __call__(self, z):
        return namespace(z).sinh(z)

    def inverse(self, value):
        return namespace(value).arcsinh(value)


class SinhMixture(ScaleMixture):
    """log R is normal, and the marginal law is a Gauss-Hermite rule over it and the nugget."""

    arg_constraints = {"spread": constraints.positive, "tau": constraints.positive}
    link = Sinh()

    def radial(self):
        return dist.LogNormal(0.0, self.spread, validate_args=False)

    def tails(self, x):
        radius = jnp.exp(self.spread * NODES)[:, None]
        z = jnp.arcsinh((x - self.tau * NODES) / radius)
        log_pdf = log_normal_pdf(z) - jnp.log(radius * jnp.cosh(z))
        weights = np.outer(WEIGHTS, WEIGHTS) / WEIGHTS.sum() ** 2
        return Tails(
            *(logsumexp(k, b=weights) for k in (log_normal_cdf(z), log_normal_cdf(-z), log_pdf))
        )

    def sampler_table(self):
        heights = np.linspace(0, 9, 46)
        return QuantileTable.build(0.0, 1.0, heights, jax.vmap(self.tails)(np.sinh(heights)))


def test_the_default_coordinates_keep_the_natural_density():
    """With the Jacobian taken out again, it is the product of the model's own laws."""
    rng, mixture = np.random.default_rng(0), SinhMixture(spread=0.5, tau=0.3)
    exceeds = rng.random((3, 4)) < 0.4
    layout = Layout(exceeds, ~exceeds, None, None)
    x, deviation = np.where(exceeds, rng.uniform(1.5, 6, (3, 4)), 1.5), np.full(3, 0.5)

    def evaluate(point):
        anchored = Latents(point[:4], point[4:].reshape(3, 4), None)
        density, stored = replicate_log_density(
            mixture,
            layout,
            x,
            anchored,
            deviation,
            lambda z: log_normal_pdf(z).sum(0),
        )
        z = Frame.at(mixture, layout, x, stored.radial).field(stored.cells)
        return jnp.concatenate([jnp.exp(stored.radial), z.ravel()]), (
            density.sum(),
            jnp.exp(stored.radial),
            z,
        )

    jacobian, (found, radial, z) = jax.jit(jax.jacfwd(evaluate, has_aux=True))(rng.normal(size=16))
    nugget = stats.norm(radial * np.sinh(z), 0.3)
    expected = np.where(exceeds, nugget.logpdf(x), nugget.logcdf(x)).sum()
    expected += stats.norm.logpdf(z).sum() + stats.lognorm.logpdf(radial, 0.5).sum()
    assert found - np.linalg.slogdet(jacobian)[1] == pytest.approx(expected, abs=1e-8)


def test_the_default_residual_inverts():
    link, residual = Sinh(), np.linspace(-3, 3, 7)
    anchors = link.anchors(jnp.linspace(1, 40, 7), jnp.array(2.0), jnp.array(0.3))
    z = anchors.position + link.offset_at(residual, anchors)
    np.testing.assert_allclose((np.linspace(1, 40, 7) - 2 * np.sinh(z)) / 0.3, residual, atol=1e-9)


@pytest.mark.study
def test_the_default_kernel_leaves_its_posterior_invariant():
    def model(peaks):
        spread, rho = (numpyro.sample(name, dist.LogNormal(-1, 0.3)) for name in ("spread", "rho"))
        mixture = SinhMixture(spread=spread, tau=0.3)
        htsm.observe(peaks, mixture=mixture, correlation=htsm.Matern(rho, 0.5))

    scores, renewed = geweke.run(model, DEFAULT, chains=600, cycles=3)
    assert geweke.worst(scores) < geweke.LIMIT, scores
    assert renewed["parameter 0"] > 0.25  # only the trajectory moves it
