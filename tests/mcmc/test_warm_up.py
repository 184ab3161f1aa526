"""Warm-up from a start that is far from the posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import htsm
from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.moves.field import ReflectedField
from htsm.inference.mcmc.moves.shift import FieldShift
from htsm.model.builtin import BuiltinModel
from htsm.model.parameters import Parameters

MIXTURE, RHO = htsm.HuserWadsworth(0.3, 0.1), 0.1


def model(peaks):
    rho = numpyro.sample("rho", dist.HalfCauchy(1.0))
    htsm.observe(peaks, mixture=MIXTURE, correlation=htsm.Matern(rho, 1.5))


@pytest.mark.slow
def test_a_field_that_starts_far_too_smooth_roughens_by_itself():
    network = htsm.simulate(30, 30, mixture=MIXTURE, correlation=htsm.Matern(RHO, 1.5))
    peaks, kernel = htsm.censor(network, quantile=0.7, margins="fixed"), Kernel((ReflectedField(),))

    @jax.jit
    def warmed(key):
        parameters, keys = Parameters(model, (peaks,)), jax.random.split(key, 41)
        chain = kernel.start(keys[0], parameters, 40, jnp.log(jnp.array([20 * RHO])))
        return jax.lax.scan(lambda c, k: kernel.iterate(k, parameters, c, 40), chain, keys[1:])[0]

    for seed in range(3):
        assert RHO / 3 < np.exp(warmed(jax.random.key(seed)).vector[0]) < 3 * RHO


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["fixed", "sitewise"])
def test_the_shift_does_not_run_to_the_heaviest_tail_before_a_trajectory_is_accepted(margins):
    network = htsm.simulate(30, 60, mixture=MIXTURE, correlation=htsm.Matern(1.0, 0.5))
    peaks, kernel = htsm.censor(network, margins=margins, neighbours=5), Kernel((FieldShift(),))

    @jax.jit
    def delta(key):
        parameters = Parameters(BuiltinModel("hw", False, 0.5), (peaks,))
        keys = jax.random.split(key, 41)
        chain = kernel.start(keys[0], parameters, 40, jnp.array([0.7, 0.0, np.log(0.01)]))
        chain = jax.lax.scan(lambda c, k: kernel.iterate(k, parameters, c, 40), chain, keys[1:])[0]
        return parameters(chain.vector).parts.mixture.delta

    found = np.array([delta(jax.random.key(seed)) for seed in range(5)])
    assert found.max() < 0.9, found
