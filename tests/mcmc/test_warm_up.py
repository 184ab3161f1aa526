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


def warmed(move, parameters, start, key):
    kernel, keys = Kernel((move,)), jax.random.split(key, 41)
    chain = kernel.start(keys[0], parameters, 40, jnp.array(start))
    chain, _ = jax.lax.scan(lambda c, k: kernel.iterate(k, parameters, c, 40), chain, keys[1:])
    return chain.vector


@pytest.mark.slow
def test_a_field_that_starts_far_too_smooth_roughens_by_itself():
    network = htsm.simulate(30, 30, mixture=MIXTURE, correlation=htsm.Matern(RHO, 1.5))
    peaks = htsm.censor(network, quantile=0.7, margins="fixed")

    @jax.jit
    def rho(key):
        parameters = Parameters(model, (peaks,))
        return jnp.exp(warmed(ReflectedField(), parameters, [np.log(20 * RHO)], key)[0])

    for seed in range(3):
        assert RHO / 3 < rho(jax.random.key(seed)) < 3 * RHO


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["fixed", "sitewise"])
def test_the_shift_does_not_run_to_the_heaviest_tail_before_a_trajectory_is_accepted(margins):
    network = htsm.simulate(30, 60, mixture=MIXTURE, correlation=htsm.Matern(1.0, 0.5))
    peaks = htsm.censor(network, margins=margins, neighbours=5)

    @jax.jit
    def delta(key):
        parameters = Parameters(BuiltinModel("hw", False, 0.5), (peaks,))
        vector = warmed(FieldShift(), parameters, [0.7, 0.0, np.log(0.01)], key)
        return parameters(vector).parts.mixture.delta

    found = np.array([delta(jax.random.key(seed)) for seed in range(5)])
    assert found.max() < 0.9, found
