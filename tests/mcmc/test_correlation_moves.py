"""The reflection and the nearby field, against normal laws in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import htsm
from htsm.dependence.fields.field import build_field
from htsm.inference import noise
from htsm.inference.mcmc.hmc.nearby import Nearby, log_prob
from htsm.inference.mcmc.moves.metropolis import Walk
from htsm.inference.mcmc.moves.reflection import reflect

MEAN, COVARIANCE = np.array([3.0, -1.0]), 1e-3 * np.array([[4.0, -1.8], [-1.8, 1.0]])


def test_reflections_climb_to_a_normal_law_keep_it_and_jump_across_it():
    def density(vector):
        return -0.5 * (vector - MEAN) @ np.linalg.inv(COVARIANCE) @ (vector - MEAN), ()

    def step(carry, index):
        vector, tether = carry
        given = vector, density(vector), tether, np.arange(2), index < 200
        vector, _, tether = reflect(noise.child(np.uint64(1), index), density, *given)
        return (vector, tether), vector

    chain = jax.lax.scan(step, (jnp.zeros(2), Walk.start(2)), jnp.arange(20_000))[1]
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (np.asarray(chain) - MEAN).T).T
    assert np.abs(white[30]).max() < 5
    white = white[200:]
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(2), atol=0.08)
    assert ((white[1:] * white[:-1]).mean(0) < -0.7).all()


def test_the_nearby_field_is_close_to_the_exact_one():
    rng, truth = np.random.default_rng(0), htsm.Matern(0.3, 0.8)
    network = htsm.simulate(25, 60, mixture=htsm.HuserWadsworth(0.4, 1.0), correlation=truth)
    peaks, start = htsm.censor(network, margins="ranks"), np.log([0.3, 0.8])
    points = np.asarray(peaks.sites.coordinates)[peaks.sites.order]
    z = rng.multivariate_normal(np.zeros(25), truth.matrix(points), 5).T

    def field_at(values):
        return build_field(htsm.Matern(*jnp.exp(values)), peaks.sites)

    @jax.jit
    def near(values):
        nearby = Nearby.drawn(np.uint64(0), field_at, jnp.asarray(start), 0.05 * jnp.eye(2))
        return log_prob(nearby.field(values, peaks), z), nearby.widths(values)

    for values in start + 0.04 * rng.normal(size=(4, 2)):
        matrix, (found, widths) = htsm.Matern(*np.exp(values)).matrix(points), near(values)
        exact = stats.multivariate_normal(cov=matrix).logpdf(z.T)
        np.testing.assert_allclose(found, exact, atol=0.02)
        np.testing.assert_allclose(widths, np.diag(np.linalg.inv(matrix)) ** -0.5, rtol=2e-3)
